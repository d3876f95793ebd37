# An agent that keeps a short-lived key in the Secret dns-key, and a ClusterIssuer that signs with it.
# Apply this in the namespace cert-manager, where a ClusterIssuer looks for its Secrets.
apiVersion: v1
kind: ServiceAccount
metadata: {name: dns-key}
---
# The Secret is made here, since RBAC cannot limit the right to create one to a single name.
apiVersion: v1
kind: Secret
metadata: {name: dns-key}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: dns-key}
rules:
  - {apiGroups: [""], resources: [secrets], resourceNames: [dns-key], verbs: [patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: dns-key}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: dns-key}
subjects:
  - {kind: ServiceAccount, name: dns-key}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: dns-key}
spec:
  # Two agents would replace each other's key.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: dns-key}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dns-key}
    spec:
      serviceAccountName: dns-key
      containers:
        - name: agent
          image: tsig-proxy:0.2.0
          args:
            - agent
            - --url=http://dns-tsig-proxy-http.dns.svc:9530
            - --allow-http
            - --token-file=/var/run/secrets/dns/token
            # The issuer below has the key's name in its own settings, so that name must never change.
            - --name=cert-manager
            - --lifetime=30m
            # The agent asks here whether the key still works, and gets a new one if the proxy has lost it.
            - --server=dns-tsig-proxy.dns.svc
            - --secret=dns-key
          securityContext:
            runAsUser: 65532
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: {type: RuntimeDefault}
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: 10m, memory: 16Mi}
            limits: {memory: 64Mi}
          volumeMounts:
            - {name: dns-token, mountPath: /var/run/secrets/dns, readOnly: true}
      volumes:
        - name: dns-token
          projected:
            sources:
              - serviceAccountToken: {audience: tsig-proxy, expirationSeconds: 3600, path: token}
---
apiVersion: cert-manager.io/v1
kind: ClusterIssuer
metadata: {name: acme}
spec:
  acme:
    server: https://acme.example.test/directory
    privateKeySecretRef: {name: acme-account}
    solvers:
      - dns01:
          rfc2136:
            nameserver: dns-tsig-proxy.dns.svc:53
            tsigKeyName: cert-manager
            tsigAlgorithm: HMACSHA256
            tsigSecretSecretRef: {name: dns-key, key: secret}
