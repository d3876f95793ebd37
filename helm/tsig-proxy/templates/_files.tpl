{{/* Takes a setting's name and its value, and writes the value on one line. */}}
{{- define "tsig-proxy.tomlValue" -}}
{{- $name := first . }}
{{- $value := last . }}
{{- $parts := list }}
{{- if kindIs "map" $value }}
  {{- range $key, $inner := $value }}
    {{- $parts = append $parts (printf "%s = %s" (toJson $key) (include "tsig-proxy.tomlValue" (list (printf "%s.%s" $name $key) $inner))) }}
  {{- end }}
  {{- printf "{%s}" (join ", " $parts) }}
{{- else if kindIs "slice" $value }}
  {{- range $value }}{{ $parts = append $parts (include "tsig-proxy.tomlValue" (list $name .)) }}{{ end }}
  {{- printf "[%s]" (join "," $parts) }}
{{- else if kindIs "invalid" $value }}
  {{- fail (printf "the setting %s in config cannot be null" $name) }}
{{- else }}
  {{- toJson $value }}
{{- end }}
{{- end }}

{{/* Helm's toToml is not exact: it prints 8192 as 8192.0. */}}
{{- define "tsig-proxy.toml" -}}
{{- range $key, $value := . }}
  {{- if kindIs "map" $value }}
    {{- range $inner, $setting := $value }}
{{ $key }}.{{ $inner }} = {{ include "tsig-proxy.tomlValue" (list (printf "%s.%s" $key $inner) $setting) }}
    {{- end }}
  {{- else if not (has $key (list "grant" "egress")) }}
{{ $key }} = {{ include "tsig-proxy.tomlValue" (list $key $value) }}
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
{{- $config := deepCopy $values.config }}
{{- /* Without a CPU limit, the proxy would start a worker for each core of the node. */}}
{{- $defaults := dict "workers" 1 "upstream" dict }}
{{- if include "tsig-proxy.hasPeers" . }}
  {{- $_ := set $defaults "limits" (dict "drain_delay" (printf "%ds" (int $values.shutdownDelaySeconds))) }}
{{- end }}
{{- $upstream := dict "address" ($values.server.address | default (printf "127.0.0.1:%d" (int $values.server.port))) }}
{{- if eq $values.clientAddress.mode "intercept" }}
  {{- $_ := set $upstream "intercept" true }}
  {{- /* A service mesh hands the pod all TCP over loopback. */}}
  {{- $_ := set $defaults "upstream" (dict "authorizes" false "fail_closed" true "intercept_local" true) }}
{{- else }}
  {{- $_ := set $upstream "client_address" $values.clientAddress.mode }}
{{- end }}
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
{{- if and $values.gss.keytabSecret (not .secondary) }}{{ $_ := set $ours "tkey" (dict "keytab" "/etc/tsig-proxy/secrets/dns.keytab") }}{{ end }}
{{- if $values.tls.existingSecret }}
  {{- $_ := set $ours "tls" (dict "listen" (list "[::]:8530") "cert_file" "/etc/tsig-proxy/secrets/tls.crt" "key_file" "/etc/tsig-proxy/secrets/tls.key") }}
  {{- if $values.tls.clientCaSecret }}{{ $_ := set $ours.tls "client_ca_file" "/etc/tsig-proxy/secrets/ca.crt" }}{{ end }}
{{- end }}
{{- with $values.proxyProtocol.from }}
  {{- $_ := set $ours "proxy_protocol" (dict "listen" (list "[::]:5301") "from" .) }}
  {{- if $ours.tls }}
    {{- range list $ours.tls $ours.proxy_protocol }}{{ $_ := set . "listen" (append .listen "[::]:8531") }}{{ end }}
  {{- end }}
{{- end }}
{{- if $values.workloadIdentity.enabled }}
  {{- $_ := set $config "issuer" (append ($config.issuer | default list) (include "tsig-proxy.clusterIssuer" . | fromYaml)) }}
{{- end }}
{{- if int $values.secondaries.replicas }}{{ include "tsig-proxy.addReplication" (list . $config $upstream) }}{{ end }}
{{- include "tsig-proxy.toml" (mergeOverwrite $defaults $config $ours) | trim }}
{{- end }}

{{/*
The entry of [[issuer]] for the cluster's own tokens. It has no url, which the proxy takes from its own token.
The keys come straight from the API server, since discovery can name an address that pods cannot reach.
*/}}
{{- define "tsig-proxy.clusterIssuer" -}}
name: {{ quote .Values.workloadIdentity.issuer }}
audience: {{ quote .Values.workloadIdentity.audience }}
jwks_url: https://kubernetes.default.svc/openid/v1/jwks
ca_file: /etc/tsig-proxy/cluster/ca.crt
token_file: /etc/tsig-proxy/cluster/token
{{- end }}

{{/*
Takes a role, its settings and their upstream table, and adds what the servers need of each other.
They sign with the upstream key, which each of them holds anyway.
*/}}
{{- define "tsig-proxy.addReplication" -}}
{{- $role := first . }}
{{- $config := index . 1 }}
{{- $values := $role.Values }}
{{- $zones := list }}
{{- range $values.zones }}{{ $zones = append $zones .name }}{{ end }}
{{- $grant := dict "identity" $values.upstreamKey.name "allow" (list (ternary "notify" "transfer" $role.secondary)) "zones" $zones }}
{{- $_ := set $config "grant" (append $config.grant $grant) }}
{{- if $role.secondary }}
  {{- $_ := set (last .) "ready_zones" $zones }}
  {{- $_ := set (last .) "forwards_updates_to_proxy" true }}
{{- else }}
  {{- $name := printf "%s-secondary" (include "tsig-proxy.name" $role) }}
  {{- range until (int $values.secondaries.replicas) }}
    {{- $server := printf "%s-%d.%s-http:%s" $name . $name (include "tsig-proxy.dnsPort" $role) }}
    {{- $entry := dict "listen" (printf "127.0.0.1:%d" (add 5400 .)) "server" $server "key" $values.upstreamKey.name }}
    {{- $_ := set $config "egress" (append ($config.egress | default list) $entry) }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "tsig-proxy.namedConf" -}}
{{- $values := .Values }}
{{- $proxy := ternary (printf "key %q;" $values.upstreamKey.name) "any;" (ne $values.upstreamKey.name "") }}
{{- if $values.upstreamKey.name -}}
include "/etc/upstream-key/upstream.key";
{{- end }}
{{- if .secondary }}
include "/var/cache/bind/primary.conf";
{{- end }}
options {
  directory "/var/cache/bind";
  pid-file none;
  session-keyfile none;
  {{- $header := ternary " proxy plain" "" (hasPrefix "proxy-v2" $values.clientAddress.mode) }}
  {{- $intercepts := eq $values.clientAddress.mode "intercept" }}
  listen-on port {{ int $values.server.port }}{{ $header }} { {{ ternary "any" "127.0.0.1" $intercepts }}; };
  listen-on-v6 port {{ int $values.server.port }}{{ $header }} { {{ ternary "any" "::1" $intercepts }}; };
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
  allow-transfer { {{ $proxy }} };
  {{- if $.secondary }}
  type secondary;
  file "/var/cache/bind/{{ .name }}.copy";
  primaries { the-primary; };
  allow-notify { {{ $proxy }} };
  {{- if .dynamic }}
  # Updates keep their client's signature, for the primary's proxy to verify.
  allow-update-forwarding { any; };
  {{- end }}
  # A NOTIFY that is lost while a pod moves delays a change by no more than this.
  max-refresh-time 60; min-refresh-time 30; max-retry-time 10; min-retry-time 5;
  {{- else }}
  type primary;
  {{- with int $values.secondaries.replicas }}
  notify explicit;
  notify-delay 1;
  also-notify { {{ range until . }}127.0.0.1 port {{ add 5400 . }}; {{ end }}};
  {{- end }}
  {{- if .dynamic }}
  allow-update { {{ $proxy }} };
  file "/var/cache/bind/{{ .name }}.zone";
  {{- else }}
  file "/etc/zones/{{ .name }}.zone";
  {{- end }}
  {{- end }}
};
{{- end }}
{{- end }}
