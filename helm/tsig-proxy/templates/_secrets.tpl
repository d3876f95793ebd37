{{/*
The generated secrets, as JSON with `keys`, `upstream`, `token` and `encryption-key`.
Each is read from its Secret, or made if that is gone. The first call keeps them for the others.
*/}}
{{- define "tsig-proxy.secrets" -}}
{{- $values := .Values }}
{{- if not (hasKey $values "generatedSecrets") }}
  {{- /* Chart 0.1.0 kept everything in these Secrets. Once they are copies, they are not read. */}}
  {{- $older := dict }}
  {{- range list "-secrets" "-keys" "-upstream" }}
    {{- $live := include "tsig-proxy.liveSecret" (list $ .) | fromJson }}
    {{- if not $live.checksum }}{{ $older = merge $older $live.data }}{{ end }}
  {{- end }}

  {{- $secrets := dict "keys" dict }}
  {{- range $values.keys.generate }}
    {{- $_ := set $secrets.keys . (include "tsig-proxy.keySecret" (list $ (include "tsig-proxy.keySecretSuffix" .) (get $older (print . ".key")) (get $older .))) }}
  {{- end }}
  {{- with and (not $values.upstreamKey.existingSecret) $values.upstreamKey.name }}
    {{- $_ := set $secrets "upstream" (include "tsig-proxy.keySecret" (list $ "-upstream-key" (get $older "upstream.key") (get $older .))) }}
  {{- end }}
  {{- $admin := (include "tsig-proxy.liveSecret" (list . "-admin") | fromJson).data }}
  {{- range $entry, $isNeeded := dict "token" (not $values.adminToken.existingSecret) "encryption-key" (and $values.store.url (not $values.store.existingSecret)) }}
    {{- with get $admin $entry | default (get $older $entry) | default (and $isNeeded (randBytes 32)) }}
      {{- $_ := set $secrets $entry . }}
    {{- end }}
  {{- end }}
  {{- $_ := set $values "generatedSecrets" $secrets }}
{{- end }}
{{- toJson $values.generatedSecrets }}
{{- end }}

{{/* Takes the root and a suffix. Gives that Secret as the cluster has it, as JSON with decoded `data`. */}}
{{- define "tsig-proxy.liveSecret" -}}
{{- $root := first . }}
{{- $live := lookup "v1" "Secret" $root.Release.Namespace (print (include "tsig-proxy.name" $root) (last .)) | default dict }}
{{- $data := dict }}
{{- range $entry, $value := $live.data }}{{ $_ := set $data $entry (b64dec $value) }}{{ end }}
{{- $annotations := dig "metadata" "annotations" dict $live }}
{{- $isInRelease := and (not (empty $live)) (not (hasKey $annotations "helm.sh/hook")) }}
{{- dict "data" $data "checksum" (get $annotations "tsig-proxy/checksum") "annotationsChecksum" (get $annotations "tsig-proxy/annotations-checksum") "isInRelease" $isInRelease | toJson }}
{{- end }}

{{/* Takes the root, the suffix of a key's Secret, and the key's file and bare secret from chart 0.1.0. */}}
{{- define "tsig-proxy.keySecret" -}}
{{- $live := include "tsig-proxy.liveSecret" (slice . 0 2) | fromJson }}
{{- $inFile := regexFind "[A-Za-z0-9+/]{22,}=*\"?\\s*;" (index . 2) | trimAll "\"; \t\n" }}
{{- $secret := $live.data.secret | default $inFile | default (last .) | default (randBytes 32) | trim }}
{{- if not (regexMatch "^([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{3}=|[A-Za-z0-9+/]{2}==)?$" $secret) }}
  {{- fail (printf "the entry secret of Secret %s%s is not base64" (include "tsig-proxy.name" (first .)) (index . 1)) }}
{{- end }}
{{- $secret }}
{{- end }}

{{/* Takes a key's name and its secret. */}}
{{- define "tsig-proxy.keyFile" -}}
{{ printf "key %q { algorithm hmac-sha256; secret %q; };\n" (first .) (last .) }}
{{- end }}

{{/* Takes the root and a suffix. Gives the annotations that the values ask for on that Secret, as JSON. */}}
{{- define "tsig-proxy.secretAnnotations" -}}
{{- $values := (first .).Values }}
{{- $suffix := last . }}
{{- $annotations := deepCopy $values.secretAnnotations }}
{{- range $key, $own := $values.keys.annotations }}
  {{- if eq (include "tsig-proxy.keySecretSuffix" $key) $suffix }}{{ $annotations = mergeOverwrite $annotations $own }}{{ end }}
{{- end }}
{{- toJson $annotations }}
{{- end }}

{{/*
Takes the root, a suffix, the entries, and the names of those that may be edited by hand.

The Secret is a hook, and so no part of any revision: no rollback or uninstall touches it. It is
rendered only when it must change. One that chart 0.1.0 made stays in the release, since Helm 3 could
otherwise not roll back to that chart.
*/}}
{{- define "tsig-proxy.secret" -}}
{{- $root := first . }}
{{- $suffix := index . 1 }}
{{- $data := index . 2 }}
{{- $live := include "tsig-proxy.liveSecret" (list $root $suffix) | fromJson }}
{{- $derived := deepCopy $data }}
{{- $liveDerived := deepCopy $live.data }}
{{- range last . }}{{ $_ := unset $derived . }}{{ $_ := unset $liveDerived . }}{{ end }}
{{- $checksum := toJson $derived | sha256sum }}
{{- if and $live.checksum (not (has (toJson $liveDerived | sha256sum) (list $live.checksum $checksum))) }}
  {{- fail (printf "Secret %s%s has been edited where the chart writes it, and this upgrade would undo that; see \"Rotate a secret\" in docs/kubernetes.md" (include "tsig-proxy.name" $root) $suffix) }}
{{- end }}
{{- $staysInRelease := and $live.isInRelease (has $suffix (list "-secrets" "-keys" "-upstream")) }}
{{- $annotations := include "tsig-proxy.secretAnnotations" (list $root $suffix) | fromJson }}
{{- $annotationsChecksum := ternary "" (toJson $annotations | sha256sum) (empty $annotations) }}
{{- $hasNewAnnotations := and $data (ne $annotationsChecksum $live.annotationsChecksum) }}
{{- if or $staysInRelease $hasNewAnnotations (ne (toJson $data) (toJson $live.data)) }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "tsig-proxy.metadata" (list $root $suffix) | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep
    tsig-proxy/checksum: {{ $checksum }}
    {{- with $annotations }}
    tsig-proxy/annotations-checksum: {{ quote $annotationsChecksum }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
    {{- if not $staysInRelease }}
    helm.sh/hook: pre-install,pre-upgrade
    {{- end }}
{{- $encoded := dict }}
{{- range $entry, $value := $data }}{{ $_ := set $encoded $entry (b64enc $value) }}{{ end }}
data:
  {{- toYaml $encoded | nindent 2 }}
{{- end }}
{{- end }}
