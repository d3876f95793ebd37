{{- define "tsig-proxy.statefulSet" }}
{{- $values := .Values }}
{{- $name := include "tsig-proxy.name" . }}
{{- $workload := include "tsig-proxy.workload" . }}
{{- /* The server outlasts the proxy, which has this long to finish its requests. */}}
{{- $delay := add $values.shutdownDelaySeconds 3 }}
{{- $secrets := include "tsig-proxy.secrets" . | fromJson }}
{{- include "tsig-proxy.checkPersistence" . }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "tsig-proxy.metadata" (list . (trimPrefix $name $workload)) | nindent 2 }}
  annotations:
    tsig-proxy/persistence: {{ include "tsig-proxy.persistence" . | quote }}
spec:
  {{- if .secondary }}
  replicas: {{ int $values.secondaries.replicas }}
  # The Service learns of a new pod before the next one stops.
  minReadySeconds: 5
  {{- else }}
  replicas: {{ int $values.replicas }}
  {{- end }}
  serviceName: {{ $workload }}-http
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
        checksum/config: {{ list (omit $values.config "grant" "issuer" "unsigned" "keys" "tkey" "sig0" "kx") $values.server $values.zones $values.store $values.clientAddress $values.upstreamKey (include "tsig-proxy.hasState" .) | toJson | sha256sum }}
        {{- with $secrets.upstream }}
        checksum/upstream-key: {{ sha256sum . }}
        {{- end }}
        {{- if and (not .secondary) (int $values.secondaries.replicas) }}
        tsig-proxy/secondaries: "{{ int $values.secondaries.replicas }}"
        {{- end }}
        {{- with $values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      {{- if $values.workloadIdentity.enabled }}
      serviceAccountName: {{ $name }}
      {{- end }}
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ add $delay 30 }}
      securityContext:
        fsGroup: {{ int $values.server.uid }}
      {{- $placement := pick $values "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- $ownPods := dict "matchLabels" (include "tsig-proxy.selector" . | fromYaml) }}
      {{- $constraints := list }}
      {{- range $values.topologySpreadConstraints }}
        {{- $constraints = append $constraints (set (deepCopy .) "labelSelector" (dig "labelSelector" $ownPods .)) }}
      {{- end }}
      {{- $_ := set $placement "topologySpreadConstraints" $constraints }}
      {{- if .secondary }}
        {{- $term := dict "topologyKey" "kubernetes.io/hostname" "labelSelector" $ownPods }}
        {{- $apart := dict "preferredDuringSchedulingIgnoredDuringExecution" (list (dict "weight" 100 "podAffinityTerm" $term)) }}
        {{- $_ := set $placement "affinity" ($values.secondaries.affinity | default (dict "podAntiAffinity" $apart)) }}
      {{- end }}
      {{- range $key, $value := $placement }}
      {{- with $value }}
      {{ $key }}:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
      {{- if not $values.server.enabled }}
      {{- if $values.upstreamKey.name }}
      initContainers:
        {{- include "tsig-proxy.upstreamKeyContainer" . | nindent 8 }}
      {{- end }}
      containers:
        {{- include "tsig-proxy.container" . | nindent 8 }}
      {{- else }}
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
              {{- if .secondary }}
              # BIND takes no host name for a primary. A Service keeps its address for life.
              until found=$(getent hosts {{ $name }}); do
                echo "waiting for the address of the Service {{ $name }}"
                sleep 1
              done
              echo "primaries the-primary { ${found%% *} port {{ int $values.service.port }} key \"{{ $values.upstreamKey.name }}\"; };" >primary.conf
              {{- end }}
              {{- if $values.upstreamKey.name }}
              # BIND reads the key only at its start, so the proxy must not see a newer one.
              {{- include "tsig-proxy.copyUpstreamKey" . | nindent 14 }}
              {{- end }}
            - seed-zones
            {{- range $values.zones }}{{ if and .dynamic (not $.secondary) }}
            - {{ .name }}.zone
            {{- end }}{{ end }}
          securityContext:
            {{- include "tsig-proxy.securityContext" $values.server.uid | nindent 12 }}
          resources:
            {{- toYaml $values.resources | nindent 12 }}
          volumeMounts:
            - {name: zone-files, mountPath: /etc/zones, readOnly: true}
            - {name: zones, mountPath: /var/cache/bind}
            {{- if $values.upstreamKey.name }}
            - {name: upstream-secret, mountPath: /etc/upstream-secret, readOnly: true}
            - {name: upstream-key, mountPath: /etc/upstream-key}
            {{- end }}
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
      {{- end }}
      volumes:
        - {name: config, configMap: {name: {{ $workload }}}}
        {{- if $values.server.enabled }}
        - {name: server, configMap: {name: {{ $values.server.existingConfigMap | default (print $workload "-server") }}}}
        - {name: zone-files, configMap: {name: {{ $name }}-zones}}
        {{- end }}
        - name: secrets
          projected:
            defaultMode: 288 # 0440
            sources:
              {{- $ours := print $name "-admin" }}
              {{- $entries := dict "token" ($values.adminToken.existingSecret | default $ours) "encryption-key" (and $values.store.url ($values.store.existingSecret | default $ours)) "password" $values.store.passwordSecret "dns.keytab" $values.gss.keytabSecret "tls.crt" $values.tls.existingSecret "tls.key" $values.tls.existingSecret "ca.crt" $values.tls.clientCaSecret }}
              {{- range $entry, $secret := $entries }}{{ if $secret }}
              - secret: {name: {{ $secret }}, items: [{key: {{ $entry }}, path: {{ $entry }}}]}
              {{- end }}{{ end }}
        {{- if $values.upstreamKey.name }}
        - {name: upstream-secret, secret: {secretName: {{ $values.upstreamKey.existingSecret | default (print $name "-upstream-key") }}, defaultMode: 288}}
        - {name: upstream-key, emptyDir: {medium: Memory}}
        {{- end }}
        {{- if $values.workloadIdentity.enabled }}
        # Only the proxy mounts this, to fetch the cluster's public keys.
        - name: cluster-access
          projected:
            defaultMode: 288
            sources:
              - serviceAccountToken: {path: token, expirationSeconds: 3600}
              - configMap: {name: kube-root-ca.crt, items: [{key: ca.crt, path: ca.crt}]}
        {{- end }}
        {{- if $values.keys.generate }}
        - {name: keys, secret: {secretName: {{ $name }}-loaded-keys, defaultMode: 288}}
        {{- end }}
        {{- range $index, $secret := $values.keys.existingSecrets }}
        - {name: keys-{{ $index }}, secret: {secretName: {{ $secret }}, defaultMode: 288}}
        {{- end }}
        - {name: kerberos-replays, emptyDir: {}}
        {{- if and $values.server.enabled (not $values.persistence.enabled) }}
        - {name: zones, emptyDir: {}}
        {{- end }}
        {{- if or .secondary (not $values.persistence.enabled) }}
        - {name: state, emptyDir: {}}
        {{- end }}
        {{- with $values.extraVolumes }}{{ toYaml . | nindent 8 }}{{ end }}
  {{- if $values.persistence.enabled }}
  volumeClaimTemplates:
    {{- range $claim, $size := include "tsig-proxy.claims" . | fromYaml }}
    - metadata: {name: {{ $claim }}}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: {{ $size }}}}
        {{- with $values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
    {{- end }}
  {{- end }}
{{- end }}

{{- /* The size of each volume. The primary has one for its state even with a store, since no upgrade can add one. */}}
{{- define "tsig-proxy.claims" }}
{{- if .Values.persistence.enabled }}
{{- if .Values.server.enabled }}
zones: {{ quote .Values.persistence.zonesSize }}
{{- end }}
{{- if not .secondary }}
state: {{ quote .Values.persistence.stateSize }}
{{- end }}
{{- end }}
{{- end }}

{{- /* Kubernetes would refuse the change too, but only after Helm had changed the other objects. */}}
{{- define "tsig-proxy.checkPersistence" }}
{{- $workload := include "tsig-proxy.workload" . }}
{{- with lookup "apps/v1" "StatefulSet" .Release.Namespace $workload }}
  {{- $before := dig "metadata" "annotations" "tsig-proxy/persistence" "" . }}
  {{- $now := include "tsig-proxy.persistence" $ }}
  {{- $hasClaims := not (empty .spec.volumeClaimTemplates) }}
  {{- $hadServer := false }}
  {{- range .spec.template.spec.containers }}{{ $hadServer = or $hadServer (eq .name "server") }}{{ end }}
  {{- if and $hasClaims (ne $hadServer $.Values.server.enabled) }}
    {{- fail (printf "server.enabled cannot change, since the volumes of StatefulSet %s would; see \"Change the volumes\" in docs/kubernetes.md" $workload) }}
  {{- end }}
  {{- if or (ne $hasClaims $.Values.persistence.enabled) (and $before (ne $before $now)) }}
    {{- fail (printf "the persistence values of StatefulSet %s cannot change; see \"Change the volumes\" in docs/kubernetes.md" $workload) }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "tsig-proxy.persistence" }}
{{- if .Values.persistence.enabled }}{{ list .Values.persistence.storageClass (include "tsig-proxy.claims" . | fromYaml) | toJson }}{{ end }}
{{- end }}

{{- include "tsig-proxy.prepare" . }}
{{- include "tsig-proxy.eachRole" (list . "tsig-proxy.statefulSet") }}
