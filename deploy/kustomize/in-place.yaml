# A strategic merge patch that puts the proxy in front of BIND in place. The server's container,
# its ports and its Service stay as they are. docs/kubernetes.md has the steps.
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
          args: [run, --named-conf, /etc/bind/named.conf, --intercept]
          env:
            - {name: TSIG_PROXY_HTTP__LISTEN, value: "[::]:9530"}
            - {name: TSIG_PROXY_WORKERS, value: "1"}
            # A service mesh hands the pod all TCP over loopback.
            - {name: TSIG_PROXY_UPSTREAM__INTERCEPT_LOCAL, value: "true"}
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
            # Kubernetes gives an added capability only to root.
            runAsUser: 0
            runAsNonRoot: false
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: {type: RuntimeDefault}
            capabilities: {drop: [ALL], add: [NET_ADMIN]}
          resources:
            requests: {cpu: 100m, memory: 64Mi}
            limits: {memory: 512Mi}
          # List the mounts that hold named.conf and its includes, as the server's container has them.
          volumeMounts:
            - {name: config, mountPath: /etc/bind, readOnly: true}
