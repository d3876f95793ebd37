# Values for the external-dns project's own chart, in the namespace external-dns. They need Kubernetes 1.29.
# external-dns sends unsigned requests to a sidecar, which signs them with keys that the pod's token buys.
serviceAccount:
  name: external-dns
provider:
  name: rfc2136
policy: sync
txtOwnerId: my-cluster
domainFilters: [.apps.example.test]
extraArgs:
  - --rfc2136-host=127.0.0.1
  - --rfc2136-port=5353
  - --rfc2136-zone=example.test
  - --rfc2136-insecure
  # Before external-dns 0.22, this flag is --rfc2136-tsig-axfr.
  - --rfc2136-axfr

initContainers:
  - name: tsig-proxy
    image: tsig-proxy:0.2.0
    args: [run]
    restartPolicy: Always
    env:
      - name: TSIG_PROXY_EGRESS
        value: >-
          [{listen = "127.0.0.1:5353",
          server = "dns-tsig-proxy.dns.svc",
          exchange_url = "http://dns-tsig-proxy-http.dns.svc:9530",
          allow_http = true,
          token_file = "/var/run/secrets/dns/token"}]
      # The sidecar has no server of its own, so its health checks watch the one that it signs for.
      - {name: TSIG_PROXY_UPSTREAM__ADDRESS, value: dns-tsig-proxy.dns.svc}
      - {name: TSIG_PROXY_HTTP__LISTEN, value: "[::]:9530"}
      - {name: TSIG_PROXY_WORKERS, value: "1"}
    startupProbe:
      httpGet: {path: /healthz, port: 9530}
      periodSeconds: 1
      failureThreshold: 120
    securityContext:
      runAsUser: 65532
      runAsNonRoot: true
      allowPrivilegeEscalation: false
      readOnlyRootFilesystem: true
      seccompProfile: {type: RuntimeDefault}
      capabilities: {drop: [ALL]}
    resources:
      requests: {cpu: 10m, memory: 32Mi}
      limits: {memory: 128Mi}
    # Only the sidecar mounts the token.
    volumeMounts:
      - {name: dns-token, mountPath: /var/run/secrets/dns, readOnly: true}

extraVolumes:
  - name: dns-token
    projected:
      sources:
        - serviceAccountToken: {audience: tsig-proxy, expirationSeconds: 3600, path: token}
