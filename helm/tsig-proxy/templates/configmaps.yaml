apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "tsig-proxy.metadata" (list . "") | nindent 2 }}
data:
  tsig-proxy.toml: |
    {{- include "tsig-proxy.config" . | nindent 4 }}
{{- if not .Values.server.existingConfigMap }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "tsig-proxy.metadata" (list . "-server") | nindent 2 }}
data:
  {{- merge (deepCopy .Values.server.files) (dict "named.conf" (include "tsig-proxy.namedConf" .)) | toYaml | nindent 2 }}
{{- end }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "tsig-proxy.metadata" (list . "-zones") | nindent 2 }}
{{- $zones := dict }}
{{- range .Values.zones }}{{ $_ := set $zones (printf "%s.zone" .name) .file }}{{ end }}
data:
  {{- toYaml $zones | nindent 2 }}
