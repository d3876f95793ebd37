{{- include "tsig-proxy.prepare" . }}
{{- $name := include "tsig-proxy.name" . }}
{{- $key := first .Values.keys.generate }}
{{- $zone := (first .Values.zones | default dict).name }}
{{- if not .Values.server.enabled }}{{ $zone = dig "upstream" "probe_zone" "" .Values.config }}{{ end }}
apiVersion: v1
kind: Pod
metadata:
  name: {{ $name }}-test
  namespace: {{ .Release.Namespace | quote }}
  # No Service selects these.
  labels:
    app.kubernetes.io/name: tsig-proxy-test
    app.kubernetes.io/instance: {{ .Release.Name | quote }}
  annotations:
    helm.sh/hook: test
    # The pod stays until the next test, for `helm test --logs`.
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
  securityContext: {fsGroup: 65532}
  containers:
    - name: query
      image: {{ .Values.testImage | default .Values.server.image | quote }}
      env:
        - {name: SERVER, value: {{ $name }}{{ if int .Values.secondaries.replicas }} {{ $name }}-query{{ end }}}
        - {name: PORT, value: "{{ int .Values.service.port }}"}
        - {name: WAIT_SECONDS, value: "240"}
      # The pods may still be starting. dig exits with 0 whatever the answer is.
      command:
        - sh
        - -c
        - |
          deadline=$(($(date +%s) + WAIT_SECONDS))
          for server in $SERVER; do
            for transport in +notcp +tcp; do
              while :; do
                reply=$(dig "@$server" -p "$PORT" "$transport" +tries=1 {{ if $key }}-k /key/tsig.key {{ end }}{{ $zone | default "." }} SOA 2>&1)
                echo "$reply"
                case $reply in *WARNING\ --*) ;; *"status: NOERROR"*{{ if not $zone }} | *"status: REFUSED"*{{ end }}) break ;; esac
                [ "$(date +%s)" -lt "$deadline" ] || { echo "$server gave no good answer in time"; exit 1; }
                sleep 3
              done
            done
          done
      securityContext:
        {{- include "tsig-proxy.securityContext" 65532 | nindent 8 }}
      resources:
        {{- toYaml .Values.resources | nindent 8 }}
  {{- if $key }}
      volumeMounts:
        - {name: key, mountPath: /key, readOnly: true}
  volumes:
    - {name: key, secret: {secretName: {{ $name }}{{ include "tsig-proxy.keySecretSuffix" $key }}, defaultMode: 288}}
  {{- end }}
