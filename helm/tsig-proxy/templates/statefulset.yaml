{{- include "tsig-proxy.checks" . }}
{{- $values := .Values }}
{{- $name := include "tsig-proxy.name" . }}
{{- /* As plain containers both are told to stop at once, and the server must outlast the proxy. */}}
{{- $delay := add $values.shutdownDelaySeconds (ternary 0 3 $values.nativeSidecar) }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "tsig-proxy.metadata" (list . "") | nindent 2 }}
spec:
  replicas: {{ int $values.replicas }}
  serviceName: {{ $name }}-http
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- include "tsig-proxy.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "tsig-proxy.selector" . | nindent 8 }}
        {{- with $values.podLabels }}{{ toYaml . | nindent 8 }}{{ end }}
      annotations:
        kubectl.kubernetes.io/default-container: tsig-proxy
        {{- /* What the running proxy reloads is left out. */}}
        checksum/config: {{ list (omit $values.config "grant" "unsigned" "keys" "tkey" "sig0" "kx") $values.server $values.zones $values.store $values.clientAddress $values.upstreamKey (include "tsig-proxy.hasState" .) | toJson | sha256sum }}
        {{- with $values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ add $delay 30 }}
      securityContext:
        fsGroup: {{ int $values.server.uid }}
      {{- range $key, $value := pick $values "imagePullSecrets" "nodeSelector" "tolerations" "affinity" }}
      {{- with $value }}
      {{ $key }}:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
      initContainers:
        {{- if eq $values.clientAddress.mode "transparent" }}
        - name: routes
          image: {{ quote $values.clientAddress.routingImage }}
          command:
            - sh
            - -ec
            - |
              ip rule add from 127.0.0.1 iif lo table 53
              ip route replace local 0.0.0.0/0 dev lo table 53
              if ip -6 address show dev lo | grep -q ::1; then
                ip -6 rule add from ::1 iif lo table 53
                ip -6 route replace local ::/0 dev lo table 53
              fi
          securityContext:
            {{- include "tsig-proxy.securityContext" 0 | nindent 12 }}
          resources:
            {{- toYaml $values.resources | nindent 12 }}
        {{- end }}
        - name: seed-zones
          {{- include "tsig-proxy.image" . | nindent 10 }}
          command:
            - sh
            - -ec
            - |
              cd /var/cache/bind
              for zone; do
                [ -e "$zone" ] || { cat "/etc/zones/$zone" >seed && mv seed "$zone"; }
              done
            - seed-zones
            {{- range $values.zones }}{{ if .dynamic }}
            - {{ .name }}.zone
            {{- end }}{{ end }}
          securityContext:
            {{- include "tsig-proxy.securityContext" $values.server.uid | nindent 12 }}
          resources:
            {{- toYaml $values.resources | nindent 12 }}
          volumeMounts:
            - {name: zone-files, mountPath: /etc/zones, readOnly: true}
            - {name: zones, mountPath: /var/cache/bind}
        {{- if $values.nativeSidecar }}
        {{- include "tsig-proxy.container" . | nindent 8 }}
        {{- end }}
      containers:
        - name: server
          image: {{ quote $values.server.image }}
          command: {{ toJson $values.server.command }}
          lifecycle:
            preStop:
              exec: {command: [sleep, "{{ $delay }}"]}
          securityContext:
            {{- include "tsig-proxy.securityContext" $values.server.uid | nindent 12 }}
          resources:
            {{- toYaml $values.server.resources | nindent 12 }}
          volumeMounts:
            - {name: server, mountPath: /etc/server, readOnly: true}
            - {name: zone-files, mountPath: /etc/zones, readOnly: true}
            - {name: zones, mountPath: /var/cache/bind}
            {{- if $values.upstreamKey.name }}
            - {name: upstream-key, mountPath: /etc/upstream-key, readOnly: true}
            {{- end }}
            {{- with $values.server.extraVolumeMounts }}{{ toYaml . | nindent 12 }}{{ end }}
        {{- if not $values.nativeSidecar }}
        {{- include "tsig-proxy.container" . | nindent 8 }}
        {{- end }}
      volumes:
        - {name: config, configMap: {name: {{ $name }}}}
        - {name: server, configMap: {name: {{ $values.server.existingConfigMap | default (print $name "-server") }}}}
        - {name: zone-files, configMap: {name: {{ $name }}-zones}}
        - name: secrets
          projected:
            defaultMode: 288 # 0440
            sources:
              {{- $ours := print $name "-secrets" }}
              {{- $entries := dict "token" ($values.adminToken.existingSecret | default $ours) "encryption-key" ($values.store.existingSecret | default $ours) "password" $values.store.passwordSecret "dns.keytab" $values.gss.keytabSecret }}
              {{- range $entry, $secret := $entries }}{{ if $secret }}
              - secret: {name: {{ $secret }}, items: [{key: {{ $entry }}, path: {{ $entry }}}]}
              {{- end }}{{ end }}
        {{- if $values.upstreamKey.name }}
        - {name: upstream-key, secret: {secretName: {{ $values.upstreamKey.existingSecret | default (print $name "-upstream") }}, defaultMode: 288}}
        {{- end }}
        {{- if $values.keys.generate }}
        - {name: keys, secret: {secretName: {{ $name }}-keys, defaultMode: 288}}
        {{- end }}
        {{- range $index, $secret := $values.keys.existingSecrets }}
        - {name: keys-{{ $index }}, secret: {secretName: {{ $secret }}, defaultMode: 288}}
        {{- end }}
        - {name: kerberos-replays, emptyDir: {}}
        {{- if not $values.persistence.enabled }}
        - {name: zones, emptyDir: {}}
        - {name: state, emptyDir: {}}
        {{- end }}
        {{- with $values.extraVolumes }}{{ toYaml . | nindent 8 }}{{ end }}
  {{- if $values.persistence.enabled }}
  # Both always, since Kubernetes lets no upgrade change this list.
  volumeClaimTemplates:
    {{- range $claim, $size := dict "zones" $values.persistence.zonesSize "state" $values.persistence.stateSize }}
    - metadata: {name: {{ $claim }}}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: {{ $size }}}}
        {{- with $values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
    {{- end }}
  {{- end }}
