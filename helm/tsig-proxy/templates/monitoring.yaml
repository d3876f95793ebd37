{{- include "tsig-proxy.prepare" . }}
{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "tsig-proxy.metadata" (list . "" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      {{- include "tsig-proxy.selector" . | nindent 6 }}
      app.kubernetes.io/component: side-port
  endpoints:
    - port: http
      {{- if dig "http" "tls_cert_file" "" .Values.config }}
      scheme: https
      # Pods are scraped by address, which no certificate names. No secret is sent.
      tlsConfig: {insecureSkipVerify: true}
      {{- end }}
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "tsig-proxy.metadata" (list . "" .Values.prometheusRule.labels) | nindent 2 }}
spec:
  {{- $base := .Values.prometheusRule.docsUrl | trimSuffix "/" }}
  {{- .Files.Get "files/alerts.yaml" | replace "docs/alerts.md" (trimPrefix "/" (print $base "/docs/alerts.md")) | nindent 2 }}
{{- end }}
