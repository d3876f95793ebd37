{{/* JSON's scalars and lists are TOML too, and toToml would print 8192 as 8192.0. */}}
{{- define "tsig-proxy.toml" -}}
{{- range $key, $value := . }}
  {{- if kindIs "map" $value }}
    {{- range $inner, $setting := $value }}
{{ $key }}.{{ $inner }} = {{ toJson $setting }}
    {{- end }}
  {{- else if not (has $key (list "grant" "egress")) }}
{{ $key }} = {{ toJson $value }}
  {{- end }}
{{- end }}
{{- range $key, $entries := pick . "grant" "egress" }}
  {{- range $entries }}

[[{{ $key }}]]
    {{- include "tsig-proxy.toml" . }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "tsig-proxy.config" -}}
{{- $values := .Values }}
{{- $files := list }}
{{- $upstream := dict "address" (printf "127.0.0.1:%d" (int $values.server.port)) "client_address" $values.clientAddress.mode }}
{{- if $values.upstreamKey.name }}
  {{- $_ := set $upstream "key" $values.upstreamKey.name }}
  {{- $files = append $files "/etc/upstream-key/upstream.key" }}
{{- end }}
{{- if $values.keys.generate }}{{ $files = append $files "/etc/tsig-proxy/keys" }}{{ end }}
{{- range $index, $_ := $values.keys.existingSecrets }}
  {{- $files = append $files (printf "/etc/tsig-proxy/keys-%d" $index) }}
{{- end }}
{{- $ours := dict "listen" (list "[::]:5300") "upstream" $upstream "keys" (dict "files" $files) }}
{{- $_ := set $ours "http" (dict "listen" "[::]:9530" "token_file" "/etc/tsig-proxy/secrets/token") }}
{{- if include "tsig-proxy.hasState" . }}{{ $_ := set $ours "state_dir" "/var/lib/tsig-proxy" }}{{ end }}
{{- with $values.store.url }}
  {{- $_ := set $ours "store" (dict "url" . "encryption_key_file" "/etc/tsig-proxy/secrets/encryption-key") }}
  {{- if $values.store.passwordSecret }}{{ $_ := set $ours.store "password_file" "/etc/tsig-proxy/secrets/password" }}{{ end }}
{{- end }}
{{- if $values.gss.keytabSecret }}{{ $_ := set $ours "tkey" (dict "keytab" "/etc/tsig-proxy/secrets/dns.keytab") }}{{ end }}
{{- /* Without a CPU limit, the proxy would start a worker for each core of the node. */}}
{{- include "tsig-proxy.toml" (mergeOverwrite (dict "workers" 1) (deepCopy $values.config) $ours) | trim }}
{{- end }}

{{- define "tsig-proxy.namedConf" -}}
{{- $values := .Values }}
{{- $proxy := ternary (printf "key %q;" $values.upstreamKey.name) "any;" (ne $values.upstreamKey.name "") }}
{{- if $values.upstreamKey.name -}}
include "/etc/upstream-key/upstream.key";
{{- end }}
options {
  directory "/var/cache/bind";
  pid-file none;
  session-keyfile none;
  {{- $header := ternary " proxy plain" "" (hasPrefix "proxy-v2" $values.clientAddress.mode) }}
  listen-on port {{ int $values.server.port }}{{ $header }} { 127.0.0.1; };
  listen-on-v6 port {{ int $values.server.port }}{{ $header }} { ::1; };
  {{- if $header }}
  allow-proxy { localhost; };
  {{- end }}
  {{- range list "recursion" "dnssec-validation" "notify" }}
  {{- if not (regexMatch (printf "(^|[;\\s])%s\\s" .) $values.server.options) }}
  {{ . }} no;
  {{- end }}
  {{- end }}
  {{- with $values.server.options }}{{ . | nindent 2 }}{{ end }}
};
controls { };
{{- range $values.zones }}
zone {{ quote .name }} {
  type primary;
  allow-transfer { {{ $proxy }} };
  {{- if .dynamic }}
  allow-update { {{ $proxy }} };
  file "/var/cache/bind/{{ .name }}.zone";
  {{- else }}
  file "/etc/zones/{{ .name }}.zone";
  {{- end }}
};
{{- end }}
{{- end }}
