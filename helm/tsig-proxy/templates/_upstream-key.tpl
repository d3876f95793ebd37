{{/* A shell script that writes /etc/upstream-key/upstream.key, from whichever form the key's Secret has. */}}
{{- define "tsig-proxy.copyUpstreamKey" -}}
{{- $key := .Values.upstreamKey -}}
umask 027
cd /etc/upstream-secret
{{- if $key.existingSecret }}
if [ -e upstream.key ]; then
  for file in *; do cat "$file" >"/etc/upstream-key/$file"; done
else
  for entry in name algorithm secret; do
    [ -s $entry ] || { echo "Secret {{ $key.existingSecret }} has neither the entry upstream.key nor the entry $entry" >&2; exit 1; }
  done
  printf 'key "%s" { algorithm %s; secret "%s"; };\n' "$(cat name)" "$(cat algorithm)" "$(cat secret)" >/etc/upstream-key/upstream.key
fi
{{- else }}
secret=$(cat secret)
printf '{{ include "tsig-proxy.keyFile" (list $key.name "%s") | trim }}\n' "$secret" >/etc/upstream-key/upstream.key
{{- end }}
{{- end }}

{{/* The init container that runs that script in a pod without a server. */}}
{{- define "tsig-proxy.upstreamKeyContainer" -}}
- name: upstream-key
  {{- include "tsig-proxy.image" . | nindent 2 }}
  command:
    - sh
    - -ec
    - |
      {{- include "tsig-proxy.copyUpstreamKey" . | nindent 6 }}
  securityContext:
    {{- include "tsig-proxy.securityContext" 65532 | nindent 4 }}
  resources:
    {{- toYaml .Values.resources | nindent 4 }}
  volumeMounts:
    - {name: upstream-secret, mountPath: /etc/upstream-secret, readOnly: true}
    - {name: upstream-key, mountPath: /etc/upstream-key}
{{- end }}
