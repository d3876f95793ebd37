# One short fault pages nobody, but a fault that keeps coming back does not stay silent.
# Six changes of a gauge are three outages. Each count_over_time counts the periods in which a
# counter rose, so that a burst counts once.
groups:
  - name: tsig-proxy
    rules:
      - alert: TsigProxyAbsent
        # The second part finds one installation that has gone while others remain.
        expr: |-
          absent(up{job="tsig-proxy"})
          or (
            group by (job, namespace, service) (last_over_time(up{job="tsig-proxy"}[1h]))
            unless group by (job, namespace, service) (up{job="tsig-proxy"})
            and on (job) up{job="tsig-proxy"}
          )
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus has no target for the proxy"
          runbook_url: docs/alerts.md#tsigproxyabsent
      - alert: TsigProxyDown
        expr: |-
          up{job="tsig-proxy"} == 0
          or changes(up{job="tsig-proxy"}[10m]) >= 6
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The proxy cannot be scraped, or keeps dropping out"
          runbook_url: docs/alerts.md#tsigproxydown
      - alert: TsigProxyRestarting
        expr: changes(process_start_time_seconds{job="tsig-proxy"}[15m]) >= 4
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The proxy keeps restarting"
          runbook_url: docs/alerts.md#tsigproxyrestarting
      - alert: TsigProxyUpstreamDown
        expr: |-
          tsig_proxy_upstream_up == 0
          or changes(tsig_proxy_upstream_up[10m]) >= 6
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The DNS server behind the proxy does not answer, or keeps dropping out"
          runbook_url: docs/alerts.md#tsigproxyupstreamdown
      - alert: TsigProxyNotIntercepting
        expr: |-
          tsig_proxy_intercept_active == 0
          or changes(tsig_proxy_intercept_active[10m]) >= 6
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The DNS server's traffic does not pass through the proxy; /readyz says why"
          runbook_url: docs/alerts.md#tsigproxynotintercepting
      - alert: TsigProxyPathBlocked
        expr: tsig_proxy_intercept_blocked_paths > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The host's firewall keeps some clients from being intercepted; the log names them"
          runbook_url: docs/alerts.md#tsigproxypathblocked
      - alert: TsigProxyUpstreamRejectsKey
        expr: |-
          tsig_proxy_upstream_key_accepted == 0
          or changes(tsig_proxy_upstream_key_accepted[10m]) >= 6
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The DNS server rejects upstream key {{ $labels.key }}; run tsig-proxy doctor"
          runbook_url: docs/alerts.md#tsigproxyupstreamrejectskey
      - alert: TsigProxyRequestsFailing
        expr: |-
          sum without (transport, opcode, outcome) (rate(tsig_proxy_requests_total{outcome="failed"}[5m]))
          / sum without (transport, opcode, outcome) (rate(tsig_proxy_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The proxy fails {{ $value | humanizePercentage }} of requests with SERVFAIL"
          runbook_url: docs/alerts.md#tsigproxyrequestsfailing
      - alert: TsigProxySignatureFailures
        expr: |-
          count_over_time((
            tsig_proxy_failures_total{cause=~"unknown_key|unknown_signer|expired_key|removed_key|wrong_.*|truncated_mac|bad_mac_size|gss_.*"}
            > tsig_proxy_failures_total{cause=~"unknown_key|unknown_signer|expired_key|removed_key|wrong_.*|truncated_mac|bad_mac_size|gss_.*"} offset 5m
          )[1h:5m]) >= 4
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Signatures keep failing with {{ $labels.cause }}; the log names the key and the client"
          runbook_url: docs/alerts.md#tsigproxysignaturefailures
      - alert: TsigProxyRevokedKeyUsed
        # One request is enough. The second part finds one that came before a new process was first scraped.
        expr: |-
          increase(tsig_proxy_failures_total{cause="revoked_key"}[1h]) > 0
          or (
            tsig_proxy_failures_total{cause="revoked_key"} > 0
            and ignoring (cause) time() - process_start_time_seconds < 3600
          )
        labels: {severity: warning}
        annotations:
          summary: "A client has used a revoked key; the log names the key and the client"
          runbook_url: docs/alerts.md#tsigproxyrevokedkeyused
      - alert: TsigProxyClientRefused
        # An identity's series begins with its first request, so a burst can come before any scrape.
        expr: |-
          increase(tsig_proxy_identity_requests_total{outcome="refused"}[15m]) >= 10
          or (
            tsig_proxy_identity_requests_total{outcome="refused"} >= 10
            unless last_over_time(tsig_proxy_identity_requests_total{outcome="refused"}[1h] offset 15m)
          )
          or count_over_time((
            tsig_proxy_identity_requests_total{outcome="refused"}
            > tsig_proxy_identity_requests_total{outcome="refused"} offset 5m
          )[1h:5m]) >= 4
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The proxy refuses requests of {{ $labels.identity }}, whose signature is good"
          runbook_url: docs/alerts.md#tsigproxyclientrefused
      - alert: TsigProxyServerRefuses
        expr: |-
          increase(tsig_proxy_failures_total{cause=~"server_refused|server_failed"}[15m]) >= 10
          or count_over_time((
            tsig_proxy_failures_total{cause=~"server_refused|server_failed"}
            > tsig_proxy_failures_total{cause=~"server_refused|server_failed"} offset 5m
          )[1h:5m]) >= 4
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The DNS server itself turns down updates or transfers, as {{ $labels.cause }}"
          runbook_url: docs/alerts.md#tsigproxyserverrefuses
      - alert: TsigProxyClockSkew
        expr: |-
          count_over_time((
            tsig_proxy_failures_total{cause=~".*clock_skew"}
            > tsig_proxy_failures_total{cause=~".*clock_skew"} offset 5m
          )[1h:5m]) >= 4
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Requests keep failing with {{ $labels.cause }}; compare the clocks"
          runbook_url: docs/alerts.md#tsigproxyclockskew
      - alert: TsigProxyKeyNearExpiry
        # A key that was made for a week or less is meant to end soon.
        expr: |-
          tsig_proxy_key_expiration_timestamp_seconds - time() < 7 * 86400
          unless tsig_proxy_key_lifetime_seconds <= 7 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Key {{ $labels.key }} expires within a week"
          runbook_url: docs/alerts.md#tsigproxykeynearexpiry
      - alert: TsigProxyCertificateNearExpiry
        expr: tsig_proxy_tls_certificate_expiration_timestamp_seconds - time() < 7 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The certificate for DNS over TLS expires within a week"
          runbook_url: docs/alerts.md#tsigproxycertificatenearexpiry
      - alert: TsigProxyReloadFailed
        expr: tsig_proxy_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The files on disk are not in force, so the old settings and keys still are"
          runbook_url: docs/alerts.md#tsigproxyreloadfailed
      - alert: TsigProxyNamedConfUnread
        expr: tsig_proxy_named_conf_unread_parts > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The proxy cannot read a part of named.conf; its log says which, and why"
          runbook_url: docs/alerts.md#tsigproxynamedconfunread
      - alert: TsigProxyStoreDown
        # A full Redis counts as up, and shows only in the errors.
        expr: |-
          tsig_proxy_store_up == 0
          or changes(tsig_proxy_store_up[10m]) >= 6
          or count_over_time((
            tsig_proxy_store_errors_total
            > tsig_proxy_store_errors_total offset 1m
          )[10m:1m]) >= 5
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The key store is down, or refuses writes"
          runbook_url: docs/alerts.md#tsigproxystoredown
      - alert: TsigProxyStoreErrors
        expr: |-
          count_over_time((
            tsig_proxy_store_errors_total
            > tsig_proxy_store_errors_total offset 5m
          )[1h:5m]) >= 4
          unless tsig_proxy_store_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The key store fails now and then"
          runbook_url: docs/alerts.md#tsigproxystoreerrors
      - alert: TsigProxyEgressDown
        expr: |-
          tsig_proxy_egress_up == 0
          or changes(tsig_proxy_egress_up[30m]) >= 6
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Requests through egress {{ $labels.egress }} fail"
          runbook_url: docs/alerts.md#tsigproxyegressdown
