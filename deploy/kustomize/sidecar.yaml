# A strategic merge patch that adds the proxy to a workload, as a gate. docs/kubernetes.md has the steps.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: bind
spec:
  template:
    spec:
      initContainers:
        - name: tsig-proxy
          image: tsig-proxy:0.2.0
          restartPolicy: Always
          args: [run]
          env:
            - {name: TSIG_PROXY_LISTEN, value: "[::]:5300"}
            - {name: TSIG_PROXY_HTTP__LISTEN, value: "[::]:9530"}
            - {name: TSIG_PROXY_UPSTREAM__ADDRESS, value: "127.0.0.1:53"}
            - {name: TSIG_PROXY_KEYS__FILES, value: /etc/tsig-proxy/keys}
            - {name: TSIG_PROXY_WORKERS, value: "1"}
          startupProbe:
            httpGet: {path: /healthz, port: 9530}
            periodSeconds: 1
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /healthz, port: 9530}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: 9530}
            periodSeconds: 2
          securityContext:
            runAsUser: 65532
            runAsGroup: 65532
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: {type: RuntimeDefault}
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: 100m, memory: 64Mi}
            limits: {memory: 512Mi}
          volumeMounts:
            - {name: tsig-proxy-keys, mountPath: /etc/tsig-proxy/keys, readOnly: true}
      volumes:
        - name: tsig-proxy-keys
          secret: {secretName: tsig-proxy-keys}
