{{- define "tsig-proxy.container" -}}
{{- $values := .Values }}
{{- $wait := ternary 0 (int $values.shutdownDelaySeconds) (not (empty (include "tsig-proxy.hasPeers" .))) }}
{{- $scheme := ternary "HTTPS" "HTTP" (not (empty (dig "http" "tls_cert_file" "" $values.config))) -}}
- name: tsig-proxy
  {{- include "tsig-proxy.image" . | nindent 2 }}
  args: [run]
  env:
    - {name: TSIG_PROXY_CONFIG, value: /etc/tsig-proxy/config/tsig-proxy.toml}
    {{- with $values.extraEnv }}{{ toYaml . | nindent 4 }}{{ end }}
  {{- if $values.nativeSidecar }}
  restartPolicy: Always
  # A sidecar is told to stop only after the server has gone, and would answer SERVFAIL until then.
  lifecycle:
    preStop:
      exec:
        command:
          - sh
          - -c
          - sleep {{ $wait }}; [ "$(cat /proc/1/comm)" != tsig-proxy ] || kill 1
  {{- else }}
  lifecycle:
    preStop:
      exec: {command: [sleep, "{{ $wait }}"]}
  {{- end }}
  ports:
    - {name: dns-udp, containerPort: {{ include "tsig-proxy.dnsPort" . }}, protocol: UDP}
    - {name: dns-tcp, containerPort: {{ include "tsig-proxy.dnsPort" . }}, protocol: TCP}
    {{- range include "tsig-proxy.extraPorts" . | fromJsonArray }}
    - {name: {{ .name }}, containerPort: {{ int .port }}, protocol: {{ .protocol }}}
    {{- end }}
    - {name: http, containerPort: 9530, protocol: TCP}
  # Not /readyz: the server starts only once this has passed.
  startupProbe:
    httpGet: {path: /healthz, port: 9530, scheme: {{ $scheme }}}
    periodSeconds: 1
    failureThreshold: 120
  livenessProbe:
    httpGet: {path: /healthz, port: 9530, scheme: {{ $scheme }}}
    timeoutSeconds: 5
  readinessProbe:
    httpGet: {path: /readyz, port: 9530, scheme: {{ $scheme }}}
    periodSeconds: 1
    timeoutSeconds: 2
    failureThreshold: 3
  securityContext:
    {{- include "tsig-proxy.securityContext" (ternary 0 65532 (has $values.clientAddress.mode (list "transparent" "intercept"))) | nindent 4 }}
  resources:
    {{- toYaml $values.resources | nindent 4 }}
  # No subPath, or changes would never arrive.
  volumeMounts:
    - {name: config, mountPath: /etc/tsig-proxy/config, readOnly: true}
    - {name: secrets, mountPath: /etc/tsig-proxy/secrets, readOnly: true}
    {{- if $values.upstreamKey.name }}
    - {name: upstream-key, mountPath: /etc/upstream-key, readOnly: true}
    {{- end }}
    {{- if $values.workloadIdentity.enabled }}
    - {name: cluster-access, mountPath: /etc/tsig-proxy/cluster, readOnly: true}
    {{- end }}
    {{- if $values.keys.generate }}
    - {name: keys, mountPath: /etc/tsig-proxy/keys, readOnly: true}
    {{- end }}
    {{- range $index, $_ := $values.keys.existingSecrets }}
    - {name: keys-{{ $index }}, mountPath: /etc/tsig-proxy/keys-{{ $index }}, readOnly: true}
    {{- end }}
    {{- if eq $values.clientAddress.mode "intercept" }}
    - {name: server, mountPath: /etc/server, readOnly: true}
    {{- end }}
    - {name: state, mountPath: /var/lib/tsig-proxy}
    - {name: kerberos-replays, mountPath: /var/tmp}
    {{- with $values.extraVolumeMounts }}{{ toYaml . | nindent 4 }}{{ end }}
{{- end }}
