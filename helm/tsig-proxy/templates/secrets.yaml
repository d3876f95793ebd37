{{- include "tsig-proxy.prepare" . }}
{{- $secrets := include "tsig-proxy.secrets" . | fromJson }}
{{- $admin := pick $secrets "token" "encryption-key" }}
{{- include "tsig-proxy.secret" (list . "-admin" $admin (keys $admin)) }}

{{- $bare := merge dict $admin $secrets.keys }}
{{- $files := dict }}
{{- range $key, $secret := $secrets.keys }}
  {{- $file := include "tsig-proxy.keyFile" (list $key $secret) }}
  {{- $_ := set $files (print $key ".key") $file }}
  {{- $entries := dict "name" $key "algorithm" "hmac-sha256" "secret" $secret "tsig.key" $file }}
  {{- include "tsig-proxy.secret" (list $ (include "tsig-proxy.keySecretSuffix" $key) $entries (list "secret")) }}
{{- end }}
{{- /* The pods mount all keys as one Secret, so that a new key restarts nothing. */}}
{{- if $files }}{{ include "tsig-proxy.secret" (list . "-loaded-keys" $files list) }}{{ end }}

{{- $upstream := dict }}
{{- with $secrets.upstream }}
  {{- $_ := set $upstream "upstream.key" (include "tsig-proxy.keyFile" (list $.Values.upstreamKey.name .)) }}
  {{- $_ := set $bare $.Values.upstreamKey.name . }}
  {{- include "tsig-proxy.secret" (list $ "-upstream-key" (dict "secret" .) (list "secret")) }}
{{- end }}

{{- range $suffix, $entries := dict "-secrets" $bare "-keys" $files "-upstream" $upstream }}
  {{- include "tsig-proxy.secret" (list $ $suffix (ternary $entries dict $.Values.keys.copies) list) }}
{{- end }}
