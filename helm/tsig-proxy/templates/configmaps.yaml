{{- define "tsig-proxy.configMaps" }}
{{- $suffix := ternary "-secondary" "" .secondary }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "tsig-proxy.metadata" (list . $suffix) | nindent 2 }}
data:
  tsig-proxy.toml: |
    {{- include "tsig-proxy.config" . | nindent 4 }}
{{- if and .Values.server.enabled (not .Values.server.existingConfigMap) }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "tsig-proxy.metadata" (list . (print $suffix "-server")) | nindent 2 }}
data:
  {{- merge (deepCopy .Values.server.files) (dict "named.conf" (include "tsig-proxy.namedConf" .)) | toYaml | nindent 2 }}
{{- end }}
{{- end }}

{{- include "tsig-proxy.prepare" . }}
{{- include "tsig-proxy.eachRole" (list . "tsig-proxy.configMaps") }}
{{- if .Values.server.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "tsig-proxy.metadata" (list . "-zones") | nindent 2 }}
{{- $zones := dict }}
{{- range .Values.zones }}{{ $_ := set $zones (printf "%s.zone" .name) .file }}{{ end }}
data:
  {{- toYaml $zones | nindent 2 }}
{{- end }}
