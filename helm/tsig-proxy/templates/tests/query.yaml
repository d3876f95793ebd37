{{- $name := include "tsig-proxy.name" . }}
{{- $key := first .Values.keys.generate }}
{{- $zone := (first .Values.zones | default dict).name }}
# It has none of the chart's labels, or the Services would send it traffic.
apiVersion: v1
kind: Pod
metadata:
  name: {{ $name }}-test
  namespace: {{ .Release.Namespace | quote }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
  securityContext: {fsGroup: 65532}
  containers:
    - name: query
      image: {{ quote .Values.testImage }}
      env:
        - {name: SERVER, value: {{ $name }}}
        - {name: PORT, value: "{{ int .Values.service.port }}"}
      # dig exits with 0 whatever the answer is.
      command:
        - sh
        - -ec
        - |
          for transport in +notcp +tcp; do
            reply=$(dig "@$SERVER" -p "$PORT" "$transport" {{ with $key }}-k /keys/{{ . }}.key {{ end }}{{ $zone | default "." }} SOA 2>&1)
            echo "$reply"
            case $reply in *WARNING\ --*) exit 1 ;; *"status: NOERROR"*{{ if not $zone }} | *"status: REFUSED"*{{ end }}) ;; *) exit 1 ;; esac
          done
      securityContext:
        {{- include "tsig-proxy.securityContext" 65532 | nindent 8 }}
      resources:
        {{- toYaml .Values.resources | nindent 8 }}
  {{- if $key }}
      volumeMounts:
        - {name: keys, mountPath: /keys, readOnly: true}
  volumes:
    - {name: keys, secret: {secretName: {{ $name }}-keys, defaultMode: 288}}
  {{- end }}
