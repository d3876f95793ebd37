{{/* A Service's name has no dot and begins with a letter, but a release's need not. */}}
{{- define "tsig-proxy.name" -}}
{{- $name := .Release.Name | replace "." "-" }}
{{- if regexMatch "^[0-9]" $name }}
  {{- $name = print "tsig-proxy-" $name }}
{{- else if not (contains "tsig-proxy" $name) }}
  {{- $name = print $name "-tsig-proxy" }}
{{- end }}
{{- regexReplaceAll "-+$" (trunc 52 $name) "" }}
{{- end }}

{{/* The name of the primary's or the secondaries' StatefulSet. */}}
{{- define "tsig-proxy.workload" -}}
{{- include "tsig-proxy.name" . }}{{ if .secondary }}-secondary{{ end }}
{{- end }}

{{/* Takes a key's name. */}}
{{- define "tsig-proxy.keySecretSuffix" -}}
-key-{{ regexReplaceAll "[^a-z0-9]+" (lower .) "-" | trimAll "-" | default "0" }}
{{- end }}

{{/* The primary's selector cannot change, so the secondaries' must differ from it in a label. */}}
{{- define "tsig-proxy.selector" -}}
app.kubernetes.io/name: tsig-proxy{{ if .secondary }}-secondary{{ end }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Takes the root, a suffix for the name, and optionally more labels. */}}
{{- define "tsig-proxy.metadata" -}}
{{- $root := first . -}}
name: {{ include "tsig-proxy.name" $root }}{{ index . 1 }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "tsig-proxy.selector" (dict "Release" $root.Release) | nindent 2 }}
  app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $root.Release.Service }}
  {{- range slice . 2 }}{{ with . }}{{ toYaml . | nindent 2 }}{{ end }}{{ end }}
{{- end }}

{{- define "tsig-proxy.image" -}}
{{- $image := printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) }}
{{- with .Values.image.digest }}{{ $image = printf "%s@%s" $image . }}{{ end -}}
image: {{ quote $image }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end }}

{{/* Takes a user ID. Root is only for transparent mode and interception, and has NET_ADMIN alone. */}}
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

{{/* Takes the root and a template, and renders that for the primary and then for any secondaries. */}}
{{- define "tsig-proxy.eachRole" -}}
{{- $root := first . }}
{{- $template := last . }}
{{- range ternary (list false true) (list false) (gt (int $root.Values.secondaries.replicas) 0) }}
{{- include $template (dict "Values" $root.Values "Release" $root.Release "Chart" $root.Chart "secondary" .) }}
{{- end }}
{{- end }}
