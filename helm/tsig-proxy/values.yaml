# The primaries. More than one needs zones that take no updates, and a store or no TKEY modes.
replicas: 1

# Servers that transfer the zones from the primary, and answer at the Service NAME-query.
# They need a store or no TKEY modes.
secondaries:
  replicas: 0
  # For NAME-query. An empty type is that of `service`, which also gives the port.
  serviceType: ""
  serviceAnnotations: {}
  # Who may reach the secondaries' load balancers. An empty list is everyone.
  loadBalancerSourceRanges: []
  # Left empty, this prefers a different node for each secondary.
  affinity: {}

# Built from deploy/Dockerfile. The tag defaults to the chart's appVersion.
image:
  repository: tsig-proxy
  tag: ""
  # Such as sha256:…. With it, the tag decides nothing.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# A native sidecar needs Kubernetes 1.29. False makes the proxy a plain container.
nativeSidecar: true
# How long a stopping pod goes on serving, while it is taken out of the Service.
shutdownDelaySeconds: 10

# The proxy's settings, as in its TOML file. The chart sets the addresses and the paths, and refuses
# a name that is no setting.
config:
  grant:
    - identity: updater
      allow: [update, transfer, tkey]
  tkey:
    modes: [ecdh, server-assigned]
  log:
    format: json

keys:
  # Each is made once, in a Secret NAME-key-KEY that no rollback or uninstall touches.
  generate: [updater]
  # Also copy every generated secret into NAME-secrets, NAME-keys and NAME-upstream.
  copies: true
  # For the Secret of one generated key, as in `updater: {a: b}`.
  annotations: {}
  # Secrets with the entries name, algorithm and secret, or in which every entry is a key file.
  existingSecrets: []

# For every Secret that the chart makes, the admin token's too.
secretAnnotations: {}

# Lets a pod buy a short-lived key with its ServiceAccount's token. See the folder examples.
workloadIdentity:
  # The pods then run under a ServiceAccount of their own, and not the namespace's default one.
  enabled: false
  # What grants write as their `issuer`.
  issuer: cluster
  # What a pod must ask for in its token. Give each release that a pod uses its own.
  audience: tsig-proxy
  # Only for a cluster in which ServiceAccounts may not read /openid/v1/jwks, as they may by default.
  createClusterRole: false

# Signs toward the server. An empty name only strips signatures.
upstreamKey:
  name: proxy-to-bind
  # With the entries name, algorithm and secret, or with upstream.key in BIND's format.
  existingSecret: ""

adminToken:
  # With the entry token.
  existingSecret: ""

# Redis or Valkey, for keys that replicas share.
store:
  url: ""
  # With the entry encryption-key.
  existingSecret: ""
  # With the entry password.
  passwordSecret: ""

gss:
  # With the entry dns.keytab. It turns on GSS-TSIG and client affinity.
  keytabSecret: ""

# DNS over TLS, on each Service that takes DNS.
tls:
  # With the entries tls.crt and tls.key, as cert-manager writes them. It turns TLS on.
  existingSecret: ""
  # With the entry ca.crt. Clients must then show a certificate from that CA.
  clientCaSecret: ""
  port: 853

# Adds a Service NAME-proxied, on whose ports each request must come with a PROXYv2 header.
proxyProtocol:
  # The load balancers' networks, as the pod sees them. They turn it on.
  from: []
  serviceType: LoadBalancer
  # Those that make your load balancer send the header.
  serviceAnnotations: {}

clientAddress:
  # none, proxy-v2, proxy-v2-udp, transparent or intercept. The last two run the proxy as root with
  # NET_ADMIN, which the baseline and restricted Pod Security profiles forbid.
  mode: none
  # Has `ip`, to route the server's replies back in transparent mode.
  routingImage: busybox:1.37

# A dynamic zone is copied to its volume once, and after that changes only by updates.
zones:
  - name: example.test
    dynamic: true
    file: |
      $TTL 300
      @   SOA ns1 hostmaster 1 3600 600 86400 300
      @   NS  ns1
      ns1 A   192.0.2.53

server:
  # False runs the proxy alone, in front of the server at `address`. `zones` then has no effect.
  enabled: true
  # An IP address or a host name, with a port unless it is 53, or a list of them for failover.
  address: ""
  image: internetsystemsconsortium/bind9:9.20
  command: [/usr/sbin/named, -g, -c, /etc/server/named.conf]
  # It must listen here, on loopback; with intercept, on every address.
  port: 5353
  uid: 53
  # Added to the options of the generated named.conf.
  options: ""
  # Files for /etc/server. A named.conf among them replaces the generated one.
  files: {}
  # Mounted at /etc/server in place of those.
  existingConfigMap: ""
  extraVolumeMounts: []
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 512Mi}

resources:
  requests: {cpu: 100m, memory: 64Mi}
  limits: {memory: 512Mi}
extraEnv: []
extraVolumeMounts: []
extraVolumes: []

# For dynamic zones and for state_dir. Without it, both end with the pod.
# Kubernetes lets no upgrade change these values.
persistence:
  enabled: true
  storageClass: ""
  zonesSize: 1Gi
  stateSize: 1Gi

service:
  type: ClusterIP
  port: 53
  annotations: {}
  # A fixed address for the Service NAME. Kubernetes lets no upgrade change it.
  clusterIP: ""
  # Who may reach the load balancers of NAME and NAME-proxied. An empty list is everyone.
  loadBalancerSourceRanges: []
  # Outside the cluster, Local keeps the client's address, which grants and [unsigned] go by.
  externalTrafficPolicy: Local

# Peers, as in a NetworkPolicy. An empty list is everyone.
networkPolicy:
  enabled: true
  dnsFrom: []
  httpFrom:
    - namespaceSelector: {}

# These two need the Prometheus Operator.
serviceMonitor:
  enabled: false
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
  # Where your copy of this project's files is, for the alerts' links to docs/alerts.md.
  docsUrl: ""

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# Has `dig`, for `helm test`.
testImage: internetsystemsconsortium/bind9:9.20

podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
# One without a labelSelector spreads the primaries among themselves, and the secondaries likewise.
topologySpreadConstraints: []

# More objects for the release. A table is installed as it is, and a text is rendered as a template first.
extraObjects: []
