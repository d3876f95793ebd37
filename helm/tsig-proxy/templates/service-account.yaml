{{- include "tsig-proxy.prepare" . }}
{{- $name := include "tsig-proxy.name" . }}
{{- if .Values.workloadIdentity.enabled }}
# The proxy has an account of its own, since the namespace's default one may have been given rights.
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "tsig-proxy.metadata" (list . "") | nindent 2 }}
automountServiceAccountToken: false
{{- end }}
{{- if .Values.workloadIdentity.createClusterRole }}
{{- /* No namespace has a colon in its name, so two releases cannot share this one. */}}
{{- $role := printf "tsig-proxy:%s:%s" .Release.Namespace $name }}
{{- $metadata := set (omit (include "tsig-proxy.metadata" (list . "") | fromYaml) "namespace") "name" $role }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- toYaml $metadata | nindent 2 }}
rules:
  - {nonResourceURLs: [/openid/v1/jwks], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  {{- toYaml $metadata | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ quote $role }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ quote .Release.Namespace }}}
{{- end }}
