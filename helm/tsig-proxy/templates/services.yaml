{{- define "tsig-proxy.services" }}
{{- $service := .Values.service }}
{{- $port := include "tsig-proxy.dnsPort" . }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "tsig-proxy.metadata" (list . (ternary "-query" "" .secondary)) | nindent 2 }}
  annotations:
    {{- toYaml (ternary .Values.secondaries.serviceAnnotations $service.annotations .secondary) | nindent 4 }}
spec:
  {{- $type := (and .secondary .Values.secondaries.serviceType) | default $service.type }}
  type: {{ $type }}
  {{- if ne $type "ClusterIP" }}
  externalTrafficPolicy: {{ $service.externalTrafficPolicy }}
  {{- end }}
  {{- if and (not .secondary) (or .Values.gss.keytabSecret (dig "tkey" "gss_passthrough" false .Values.config)) }}
  sessionAffinity: ClientIP
  {{- end }}
  selector:
    {{- include "tsig-proxy.selector" . | nindent 4 }}
  # By number: some versions of Kubernetes do not look for a port's name in a native sidecar.
  ports:
    - {name: dns-udp, port: {{ int $service.port }}, targetPort: {{ $port }}, protocol: UDP}
    - {name: dns-tcp, port: {{ int $service.port }}, targetPort: {{ $port }}, protocol: TCP}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "tsig-proxy.metadata" (list . (ternary "-secondary-http" "-http" .secondary) (dict "app.kubernetes.io/component" "side-port")) | nindent 2 }}
spec:
  clusterIP: None
  # Metrics matter most when the server is down, and a new secondary needs NOTIFY before it is ready.
  publishNotReadyAddresses: true
  selector:
    {{- include "tsig-proxy.selector" . | nindent 4 }}
  ports:
    - {name: http, port: 9530, targetPort: 9530, protocol: TCP}
{{- end }}

{{- include "tsig-proxy.prepare" . }}
{{- include "tsig-proxy.eachRole" (list . "tsig-proxy.services") }}
