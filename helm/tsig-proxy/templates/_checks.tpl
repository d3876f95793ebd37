{{- define "tsig-proxy.checks" -}}
{{- $values := .Values }}
{{- if $values.server.enabled }}
  {{- if $values.server.address }}{{ fail "server.address is for a server elsewhere; set server.enabled: false" }}{{ end }}
{{- else }}
  {{- if not $values.server.address }}{{ fail "with server.enabled: false, set server.address to where your server is" }}{{ end }}
  {{- if int $values.secondaries.replicas }}{{ fail "secondaries need the chart's own server, and server.enabled is false" }}{{ end }}
  {{- if has $values.clientAddress.mode (list "transparent" "intercept") }}
    {{- fail (printf "clientAddress.mode %s needs the server in the pod, and server.enabled is false" $values.clientAddress.mode) }}
  {{- end }}
  {{- range list "options" "files" "existingConfigMap" "extraVolumeMounts" }}
    {{- if get $values.server . }}{{ fail (printf "server.%s is for the chart's own server, and server.enabled is false" .) }}{{ end }}
  {{- end }}
{{- end }}
{{- if gt (int $values.replicas) 1 }}
  {{- range $values.zones }}
    {{- if .dynamic }}
      {{- fail (printf "each of the replicas would have its own writable copy of zone %s; run one primary with secondaries.replicas, or set dynamic: false" .name) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- $secondaries := int $values.secondaries.replicas }}
{{- if and (gt (add $values.replicas $secondaries) 1) (dig "tkey" "modes" (list "ecdh") $values.config) (not $values.store.url) }}
  {{- fail "a key negotiated with one of the replicas would be unknown to the others; set store.url, or config.tkey.modes: []" }}
{{- end }}
{{- if $secondaries }}
  {{- if not (include "tsig-proxy.writesNamedConf" .) }}
    {{- fail "secondaries need the generated named.conf, not your own" }}
  {{- end }}
  {{- if not (and $values.upstreamKey.name $values.zones) }}
    {{- fail "secondaries need zones, and upstreamKey.name to sign their transfers with" }}
  {{- end }}
  {{- if gt (len (include "tsig-proxy.name" .)) 42 }}
    {{- fail "the release's name is too long for the secondaries' pods; it may have 31 characters" }}
  {{- end }}
  {{- if and (ge (int $values.server.port) 5400) (lt (int $values.server.port) 5500) }}
    {{- fail "with secondaries, server.port cannot be from 5400 to 5499, where the proxy takes NOTIFY" }}
  {{- end }}
{{- end }}
{{- if and (or $values.store.existingSecret $values.store.passwordSecret $values.config.store) (not $values.store.url) }}
  {{- fail "the store has settings but no store.url" }}
{{- end }}
{{- if and $values.upstreamKey.existingSecret (not $values.upstreamKey.name) }}
  {{- fail "upstreamKey.existingSecret needs upstreamKey.name" }}
{{- end }}
{{- $suffixes := dict }}
{{- range $values.keys.generate }}
  {{- $suffix := include "tsig-proxy.keySecretSuffix" . }}
  {{- if hasKey $suffixes $suffix }}
    {{- fail (printf "keys.generate cannot hold both %s and %s, whose Secrets would have one name" (get $suffixes $suffix) .) }}
  {{- end }}
  {{- $_ := set $suffixes $suffix . }}
  {{- if has . (list $values.upstreamKey.name "token" "encryption-key") }}
    {{- fail (printf "keys.generate cannot hold the name %s, which the chart uses" .) }}
  {{- end }}
{{- end }}
{{- if has (int $values.server.port) (list 5300 9530) }}
  {{- fail "server.port cannot be 5300 or 9530, where the proxy listens" }}
{{- end }}
{{- range include "tsig-proxy.extraPorts" . | fromJsonArray }}
  {{- if eq (int .port) (int $values.server.port) }}
    {{- fail (printf "server.port cannot be %d, which is the proxy's port %s" (int .port) .name) }}
  {{- end }}
{{- end }}
{{- if and $values.tls.clientCaSecret (not $values.tls.existingSecret) }}
  {{- fail "tls.clientCaSecret needs tls.existingSecret" }}
{{- end }}
{{- if and $values.tls.existingSecret (eq (int $values.tls.port) (int $values.service.port)) }}
  {{- fail "tls.port cannot be service.port" }}
{{- end }}
{{- if eq $values.service.clusterIP "None" }}
  {{- fail "service.clusterIP cannot be None, since only a Service with an address maps service.port to the pod's port" }}
{{- end }}
{{- $proxiedType := and $values.proxyProtocol.from $values.proxyProtocol.serviceType | toString }}
{{- range $name, $type := dict "service" $values.service.type "secondaries" ($values.secondaries.serviceType | default $values.service.type) }}
  {{- if and (get $values $name).loadBalancerSourceRanges (not (has "LoadBalancer" (list $type $proxiedType))) }}
    {{- fail (printf "%s.loadBalancerSourceRanges would limit nothing, since no Service of its pods is a LoadBalancer" $name) }}
  {{- end }}
{{- end }}
{{- range $key, $_ := $values.keys.annotations }}
  {{- if not (has $key $values.keys.generate) }}
    {{- fail (printf "keys.annotations names %s, which is not in keys.generate" $key) }}
  {{- end }}
{{- end }}
{{- range append (values $values.keys.annotations) $values.secretAnnotations }}
  {{- range $name, $_ := . }}
    {{- if regexMatch "^(helm\\.sh|meta\\.helm\\.sh|tsig-proxy)/" $name }}
      {{- fail (printf "the annotation %s of a Secret is for Helm and the chart to set" $name) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- if and $values.server.existingConfigMap $values.server.files }}
  {{- fail "give server.files or server.existingConfigMap, not both" }}
{{- end }}
{{- if or $values.server.existingConfigMap $values.server.files }}
  {{- if and $values.server.options (or $values.server.existingConfigMap (hasKey $values.server.files "named.conf")) }}
    {{- fail "server.options is for the generated named.conf, not for your own" }}
  {{- end }}
{{- end }}
{{- if and (hasPrefix "proxy-v2" $values.clientAddress.mode) (hasSuffix "bind9:9.18" $values.server.image) }}
  {{- fail "BIND 9.18 has no PROXYv2; use clientAddress.mode: transparent, or another server.image" }}
{{- end }}
{{- if and (eq $values.clientAddress.mode "proxy-v2-udp") $values.server.enabled (not $values.server.existingConfigMap) (not $values.server.files) }}
  {{- fail "proxy-v2-udp is for Knot, and the generated configuration is for BIND" }}
{{- end }}
{{- $lists := merge (pick $values.config "grant" "egress" "issuer") (dict "http.token" (get ($values.config.http | default dict) "token")) }}
{{- range $name, $entries := $lists }}
  {{- if and $entries (not (kindIs "slice" $entries)) }}
    {{- fail (printf "config.%s must be a list; begin each entry with a dash" $name) }}
  {{- end }}
{{- end }}
{{- $identity := $values.workloadIdentity }}
{{- if and $identity.createClusterRole (not $identity.enabled) }}
  {{- fail "workloadIdentity.createClusterRole needs workloadIdentity.enabled" }}
{{- end }}
{{- $issuers := ternary (list $identity.issuer) list $identity.enabled }}
{{- range $values.config.issuer }}
  {{- if has (toString .name) $issuers }}
    {{- fail (printf "two issuers have the name %s; see config.issuer and workloadIdentity.issuer" .name) }}
  {{- end }}
  {{- $issuers = append $issuers (toString .name) }}
{{- end }}
{{- if and $issuers (gt (int $values.replicas) 1) (not $values.store.url) }}
  {{- fail "a key that a token buys from one of the replicas would be unknown to the others; set store.url" }}
{{- end }}
{{- range $values.config.grant }}
  {{- if and .issuer (not (has (toString .issuer) $issuers)) }}
    {{- fail (printf "a grant names the issuer %s, which is neither in config.issuer nor turned on by workloadIdentity" .issuer) }}
  {{- end }}
{{- end }}
{{- if not $values.config.grant }}
  {{- fail "with no config.grant, every key could do everything; to mean that, grant it to identity \"*\"" }}
{{- end }}
{{- if and $values.gss.keytabSecret (dig "tkey" "gss_passthrough" false $values.config) }}
  {{- fail "gss.keytabSecret and config.tkey.gss_passthrough exclude each other" }}
{{- end }}
{{- range list "listen" "state_dir" "upstream.address" "upstream.key" "upstream.client_address" "keys.files" "http.listen" "http.token_file" "store.url" "tkey.keytab" "tls.listen" "proxy_protocol.listen" }}
  {{- $path := splitList "." . }}
  {{- if hasKey (ternary $values.config (get $values.config (first $path) | default dict) (eq (len $path) 1)) (last $path) }}
    {{- fail (printf "config.%s is set by the chart; see values.yaml for the value that does it" .) }}
  {{- end }}
{{- end }}
{{- end }}
