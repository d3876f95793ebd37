{{/* Every template begins with this, since Helm renders them in no useful order. */}}
{{- define "tsig-proxy.prepare" -}}
{{- include "tsig-proxy.fillIn" (list .Values (.Files.Get "files/fallbacks.yaml" | fromYaml) "") }}
{{- /* Without a server, the proxy is no sidecar, and the default zone has nothing to serve it. */}}
{{- if not .Values.server.enabled }}
  {{- $_ := set .Values "nativeSidecar" false }}
  {{- $_ := set .Values "zones" list }}
{{- end }}
{{- include "tsig-proxy.checks" . }}
{{- end }}

{{/* Takes a table of values, its fallbacks, and its path. */}}
{{- define "tsig-proxy.fillIn" -}}
{{- $values := first . }}
{{- $path := last . }}
{{- range $key, $fallback := index . 1 }}
  {{- if kindIs "invalid" (index $values $key) }}
    {{- if eq (toString $fallback) "required" }}{{ fail (printf "%s%s cannot be null" $path $key) }}{{ end }}
    {{- $_ := set $values $key (ternary dict $fallback (kindIs "map" $fallback)) }}
  {{- end }}
  {{- if kindIs "map" $fallback }}
    {{- include "tsig-proxy.fillIn" (list (get $values $key) $fallback (printf "%s%s." $path $key)) }}
  {{- end }}
{{- end }}
{{- end }}

{{/* Not empty if the proxy has a state_dir. Pods with one each would disagree. */}}
{{- define "tsig-proxy.hasState" -}}
{{- if and (not .Values.store.url) (le (int .Values.replicas) 1) (not .secondary) }}true{{ end }}
{{- end }}

{{/* The pod's port for DNS. With interception it is the server's own. */}}
{{- define "tsig-proxy.dnsPort" -}}
{{- ternary (int .Values.server.port) 5300 (eq .Values.clientAddress.mode "intercept") }}
{{- end }}

{{/* The pod's ports for TLS and PROXYv2, as a JSON list. */}}
{{- define "tsig-proxy.extraPorts" -}}
{{- $ports := list }}
{{- if .Values.tls.existingSecret }}
  {{- $ports = append $ports (dict "name" "tls" "port" 8530 "protocol" "TCP") }}
{{- end }}
{{- if .Values.proxyProtocol.from }}
  {{- $ports = append $ports (dict "name" "proxied-udp" "port" 5301 "protocol" "UDP") }}
  {{- $ports = append $ports (dict "name" "proxied-tcp" "port" 5301 "protocol" "TCP") }}
  {{- if .Values.tls.existingSecret }}
    {{- $ports = append $ports (dict "name" "proxied-tls" "port" 8531 "protocol" "TCP") }}
  {{- end }}
{{- end }}
{{- toJson $ports }}
{{- end }}

{{/* Not empty if the chart writes named.conf. */}}
{{- define "tsig-proxy.writesNamedConf" -}}
{{- if not (or .Values.server.existingConfigMap (hasKey .Values.server.files "named.conf")) }}true{{ end }}
{{- end }}

{{/*
Not empty if other pods can take over from one that stops. That pod then says that it is not ready while
it still serves, since Kubernetes moves a UDP flow only then. A lone pod stays ready for as long as it can.
*/}}
{{- define "tsig-proxy.hasPeers" -}}
{{- if gt (int (ternary .Values.secondaries.replicas .Values.replicas .secondary)) 1 }}true{{ end }}
{{- end }}
