# What a value counts as when it is null, or when `helm upgrade --reuse-values` leaves it out.
# A list or a table that is missing is empty. "required" marks a value that has no such meaning.
replicas: 1
secondaries: {replicas: 0, serviceType: "", serviceAnnotations: {}, loadBalancerSourceRanges: [], affinity: {}}
image: {repository: required, tag: "", digest: "", pullPolicy: IfNotPresent}
imagePullSecrets: []
nativeSidecar: false
shutdownDelaySeconds: 0
config: {}
keys: {generate: [], copies: true, annotations: {}, existingSecrets: []}
secretAnnotations: {}
workloadIdentity: {enabled: false, issuer: cluster, audience: tsig-proxy, createClusterRole: false}
upstreamKey: {name: "", existingSecret: ""}
adminToken: {existingSecret: ""}
store: {url: "", existingSecret: "", passwordSecret: ""}
gss: {keytabSecret: ""}
tls: {existingSecret: "", clientCaSecret: "", port: 853}
proxyProtocol: {from: [], serviceType: LoadBalancer, serviceAnnotations: {}}
clientAddress: {mode: none, routingImage: "busybox:1.37"}
zones: []
server:
  enabled: true
  address: ""
  image: required
  command: []
  port: required
  uid: required
  options: ""
  files: {}
  existingConfigMap: ""
  extraVolumeMounts: []
  resources: {}
resources: {}
extraEnv: []
extraVolumeMounts: []
extraVolumes: []
persistence: {enabled: false, storageClass: "", zonesSize: 1Gi, stateSize: 1Gi}
service:
  type: ClusterIP
  port: 53
  annotations: {}
  clusterIP: ""
  loadBalancerSourceRanges: []
  externalTrafficPolicy: Local
networkPolicy: {enabled: false, dnsFrom: [], httpFrom: []}
serviceMonitor: {enabled: false, labels: {}}
prometheusRule: {enabled: false, labels: {}, docsUrl: ""}
podDisruptionBudget: {enabled: false, maxUnavailable: 1}
testImage: ""
topologySpreadConstraints: []
extraObjects: []
