{{- define "tsig-proxy.keyFile" -}}
{{ printf "key %q { algorithm hmac-sha256; secret %q; };\n" (first .) (last . | b64dec) | b64enc }}
{{- end }}

{{- /* The bare secrets are what an upgrade reads back, and what most clients want. */}}
{{- $name := printf "%s-secrets" (include "tsig-proxy.name" .) }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace $name).data | default dict }}
{{- $upstream := and (not .Values.upstreamKey.existingSecret) .Values.upstreamKey.name }}
{{- $secrets := dict }}
{{- range concat .Values.keys.generate (list "token" "encryption-key" $upstream) | compact }}
  {{- $_ := set $secrets . (get $kept . | default (randBytes 32 | b64enc)) }}
{{- end }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "tsig-proxy.metadata" (list . "-secrets") | nindent 2 }}
  annotations:
    # Redis outlives the release, and is of no use without its encryption key.
    helm.sh/resource-policy: keep
data:
  {{- toYaml $secrets | nindent 2 }}
{{- with .Values.keys.generate }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "tsig-proxy.metadata" (list $ "-keys") | nindent 2 }}
data:
  {{- range . }}
  {{ . }}.key: {{ include "tsig-proxy.keyFile" (list . (get $secrets .)) }}
  {{- end }}
{{- end }}
{{- with $upstream }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "tsig-proxy.metadata" (list $ "-upstream") | nindent 2 }}
data:
  upstream.key: {{ include "tsig-proxy.keyFile" (list . (get $secrets .)) }}
{{- end }}
