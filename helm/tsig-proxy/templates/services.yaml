{{- $service := .Values.service }}
apiVersion: v1
kind: Service
metadata:
  {{- include "tsig-proxy.metadata" (list . "") | nindent 2 }}
  annotations:
    {{- toYaml $service.annotations | nindent 4 }}
spec:
  type: {{ $service.type }}
  {{- if ne $service.type "ClusterIP" }}
  externalTrafficPolicy: {{ $service.externalTrafficPolicy }}
  {{- end }}
  {{- if or .Values.gss.keytabSecret (dig "tkey" "gss_passthrough" false .Values.config) }}
  sessionAffinity: ClientIP
  {{- end }}
  selector:
    {{- include "tsig-proxy.selector" . | nindent 4 }}
  # By number: some versions of Kubernetes do not look for a port's name in a native sidecar.
  ports:
    - {name: dns-udp, port: {{ int $service.port }}, targetPort: 5300, protocol: UDP}
    - {name: dns-tcp, port: {{ int $service.port }}, targetPort: 5300, protocol: TCP}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "tsig-proxy.metadata" (list . "-http" (dict "app.kubernetes.io/component" "side-port")) | nindent 2 }}
spec:
  clusterIP: None
  # Metrics matter most when the server is down.
  publishNotReadyAddresses: true
  selector:
    {{- include "tsig-proxy.selector" . | nindent 4 }}
  ports:
    - {name: http, port: 9530, targetPort: 9530, protocol: TCP}
