{{- define "tsig-proxy.name" -}}
{{- ternary .Release.Name (printf "%s-tsig-proxy" .Release.Name) (contains "tsig-proxy" .Release.Name) | trunc 52 | trimSuffix "-" }}
{{- end }}

{{- define "tsig-proxy.selector" -}}
app.kubernetes.io/name: tsig-proxy
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Takes the root, a suffix for the name, and optionally more labels. */}}
{{- define "tsig-proxy.metadata" -}}
{{- $root := first . -}}
name: {{ include "tsig-proxy.name" $root }}{{ index . 1 }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "tsig-proxy.selector" $root | nindent 2 }}
  app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $root.Release.Service }}
  {{- range slice . 2 }}{{ with . }}{{ toYaml . | nindent 2 }}{{ end }}{{ end }}
{{- end }}

{{- define "tsig-proxy.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end }}

{{/* Takes a user ID. Root is only for transparent mode, and has NET_ADMIN alone. */}}
{{- define "tsig-proxy.securityContext" -}}
runAsUser: {{ int . }}
runAsGroup: {{ int . }}
runAsNonRoot: {{ ne (int .) 0 }}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
seccompProfile: {type: RuntimeDefault}
capabilities:
  drop: [ALL]
  {{- if eq (int .) 0 }}
  add: [NET_ADMIN]
  {{- end }}
{{- end }}

{{/* Not empty if the proxy has a state_dir. Replicas with one each would disagree. */}}
{{- define "tsig-proxy.hasState" -}}
{{- if and (not .Values.store.url) (le (int .Values.replicas) 1) }}true{{ end }}
{{- end }}
