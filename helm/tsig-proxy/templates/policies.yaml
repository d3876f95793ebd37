{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "tsig-proxy.metadata" (list . "") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "tsig-proxy.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  # Only the proxy's ports, wherever the server listens.
  ingress:
    - ports: [{port: 5300, protocol: UDP}, {port: 5300, protocol: TCP}]
      from: {{ toJson .Values.networkPolicy.dnsFrom }}
    - ports: [{port: 9530, protocol: TCP}]
      from: {{ toJson .Values.networkPolicy.httpFrom }}
{{- end }}
{{- if .Values.podDisruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "tsig-proxy.metadata" (list . "") | nindent 2 }}
spec:
  maxUnavailable: {{ .Values.podDisruptionBudget.maxUnavailable }}
  selector:
    matchLabels:
      {{- include "tsig-proxy.selector" . | nindent 6 }}
{{- end }}
