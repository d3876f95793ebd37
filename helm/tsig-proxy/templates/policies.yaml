{{- define "tsig-proxy.policies" }}
{{- $suffix := ternary "-secondary" "" .secondary }}
{{- if .Values.networkPolicy.enabled }}
{{- $port := include "tsig-proxy.dnsPort" . }}
{{- $peers := .Values.networkPolicy.dnsFrom }}
{{- if $peers }}
  {{- /* The release's own pods are the other servers and that of `helm test`. */}}
  {{- $names := dict "key" "app.kubernetes.io/name" "operator" "In" "values" (list "tsig-proxy" "tsig-proxy-secondary" "tsig-proxy-test") }}
  {{- $peers = append $peers (dict "podSelector" (dict "matchLabels" (dict "app.kubernetes.io/instance" .Release.Name) "matchExpressions" (list $names))) }}
{{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "tsig-proxy.metadata" (list . $suffix) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "tsig-proxy.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  # Only the proxy's ports, wherever the server listens.
  ingress:
    - ports:
        - {port: {{ $port }}, protocol: UDP}
        - {port: {{ $port }}, protocol: TCP}
        {{- range include "tsig-proxy.extraPorts" . | fromJsonArray }}
        - {port: {{ int .port }}, protocol: {{ .protocol }}}
        {{- end }}
      from: {{ toJson $peers }}
    - ports: [{port: 9530, protocol: TCP}]
      from: {{ toJson .Values.networkPolicy.httpFrom }}
{{- end }}
{{- if .Values.podDisruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "tsig-proxy.metadata" (list . $suffix) | nindent 2 }}
spec:
  maxUnavailable: {{ .Values.podDisruptionBudget.maxUnavailable }}
  selector:
    matchLabels:
      {{- include "tsig-proxy.selector" . | nindent 6 }}
{{- end }}
{{- end }}

{{- include "tsig-proxy.prepare" . }}
{{- include "tsig-proxy.eachRole" (list . "tsig-proxy.policies") }}
