{{/* Takes a role, and the Service's suffix, type, annotations and any clusterIP, with the pod's ports for DNS and TLS. */}}
{{- define "tsig-proxy.dnsService" }}
{{- $this := last . }}
{{- with first . }}
{{- $service := .Values.service }}
{{- include "tsig-proxy.checkPorts" (list . $this) }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "tsig-proxy.metadata" (list . $this.suffix) | nindent 2 }}
  annotations:
    {{- toYaml $this.annotations | nindent 4 }}
spec:
  type: {{ $this.type }}
  {{- with $this.clusterIP }}
  clusterIP: {{ quote . }}
  {{- end }}
  {{- $ranges := (ternary .Values.secondaries $service .secondary).loadBalancerSourceRanges }}
  {{- if and $ranges (eq $this.type "LoadBalancer") }}
  loadBalancerSourceRanges: {{ toJson $ranges }}
  {{- end }}
  {{- if ne $this.type "ClusterIP" }}
  externalTrafficPolicy: {{ $service.externalTrafficPolicy }}
  {{- end }}
  {{- if and (not .secondary) (or .Values.gss.keytabSecret (dig "tkey" "gss_passthrough" false .Values.config)) }}
  sessionAffinity: ClientIP
  {{- end }}
  selector:
    {{- include "tsig-proxy.selector" . | nindent 4 }}
  # By number: some versions of Kubernetes do not look for a port's name in a native sidecar.
  ports:
    - {name: dns-udp, port: {{ int $service.port }}, targetPort: {{ $this.dnsPort }}, protocol: UDP}
    - {name: dns-tcp, port: {{ int $service.port }}, targetPort: {{ $this.dnsPort }}, protocol: TCP}
    {{- if .Values.tls.existingSecret }}
    - {name: tls, port: {{ int .Values.tls.port }}, targetPort: {{ $this.tlsPort }}, protocol: TCP}
    {{- end }}
{{- end }}
{{- end }}

{{/*
Takes the same. A patch that Helm makes itself finds a port by its number alone, and so would change it for only one of
UDP and TCP. A server-side apply tells the two apart.
*/}}
{{- define "tsig-proxy.checkPorts" }}
{{- $root := first . }}
{{- $name := print (include "tsig-proxy.name" $root) (last .).suffix }}
{{- $wanted := dict "port" (int $root.Values.service.port) "targetPort" (int (last .).dnsPort) }}
{{- $live := lookup "v1" "Service" $root.Release.Namespace $name | default dict }}
{{- $isApplied := false }}
{{- range dig "metadata" "managedFields" list $live }}
  {{- $isApplied = or $isApplied (and (eq .manager "helm") (eq .operation "Apply")) }}
{{- end }}
{{- $patch := list }}
{{- range $index, $port := dig "spec" "ports" list $live }}
  {{- range $field, $value := $wanted }}
    {{- /* A targetPort that has a name is left as it is. */}}
    {{- $now := int (get $port $field) }}
    {{- if and (hasPrefix "dns-" $port.name) $now (ne $now $value) }}
      {{- $patch = append $patch (dict "op" "replace" "path" (printf "/spec/ports/%d/%s" $index $field) "value" $value) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- if and $patch (not $isApplied) }}
  {{- fail (printf "Helm would change the DNS port of Service %s for only one of UDP and TCP. First run: kubectl patch service %s -n %s --type=json -p '%s'" $name $name $root.Release.Namespace (toJson $patch)) }}
{{- end }}
{{- end }}

{{- define "tsig-proxy.services" }}
{{- $suffix := ternary "-query" "" .secondary }}
{{- $type := (and .secondary .Values.secondaries.serviceType) | default .Values.service.type }}
{{- $annotations := ternary .Values.secondaries.serviceAnnotations .Values.service.annotations .secondary }}
{{- $address := ternary "" .Values.service.clusterIP .secondary }}
{{- include "tsig-proxy.dnsService" (list . (dict "suffix" $suffix "type" $type "annotations" $annotations "clusterIP" $address "dnsPort" (include "tsig-proxy.dnsPort" .) "tlsPort" 8530)) }}
{{- $proxied := .Values.proxyProtocol }}
{{- if $proxied.from }}
{{- include "tsig-proxy.dnsService" (list . (dict "suffix" (print $suffix "-proxied") "type" $proxied.serviceType "annotations" $proxied.serviceAnnotations "dnsPort" 5301 "tlsPort" 8531)) }}
{{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "tsig-proxy.metadata" (list . (ternary "-secondary-http" "-http" .secondary) (dict "app.kubernetes.io/component" "side-port")) | nindent 2 }}
spec:
  clusterIP: None
  # Metrics matter most when the server is down, and a new secondary needs NOTIFY before it is ready.
  publishNotReadyAddresses: true
  selector:
    {{- include "tsig-proxy.selector" . | nindent 4 }}
  ports:
    - {name: http, port: 9530, targetPort: 9530, protocol: TCP}
{{- end }}

{{- include "tsig-proxy.prepare" . }}
{{- include "tsig-proxy.eachRole" (list . "tsig-proxy.services") }}
