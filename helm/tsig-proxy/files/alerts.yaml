groups:
  - name: tsig-proxy
    rules:
      - alert: TsigProxyDown
        expr: up{job="tsig-proxy"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The proxy cannot be scraped"
      - alert: TsigProxyUpstreamDown
        expr: tsig_proxy_upstream_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The DNS server behind the proxy does not answer"
      - alert: TsigProxyNotIntercepting
        expr: tsig_proxy_intercept_active == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The DNS server's traffic does not pass through the proxy; /readyz says why"
      - alert: TsigProxyUpstreamRejectsKey
        expr: tsig_proxy_upstream_key_accepted == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The DNS server rejects upstream key {{ $labels.key }}; run tsig-proxy doctor"
      - alert: TsigProxySignatureFailures
        expr: rate(tsig_proxy_failures_total{cause=~"unknown_key|expired_key|removed_key|wrong_.*|truncated_mac|gss_.*"}[10m]) > 0.01
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Signatures keep failing with {{ $labels.cause }}; the log names the key and the client"
      - alert: TsigProxyClockSkew
        expr: increase(tsig_proxy_failures_total{cause=~".*clock_skew"}[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Requests fail with {{ $labels.cause }}; compare the clocks"
      - alert: TsigProxyKeyNearExpiry
        expr: tsig_proxy_key_expiration_timestamp_seconds - time() < 7 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Key {{ $labels.key }} expires within a week"
      - alert: TsigProxyReloadFailed
        expr: tsig_proxy_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The files on disk are not in force, and a restart would fail"
      - alert: TsigProxyStoreDown
        expr: tsig_proxy_store_up == 0 or increase(tsig_proxy_store_errors_total[5m]) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The key store is down, or refuses writes"
      - alert: TsigProxyEgressDown
        expr: tsig_proxy_egress_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The last request through egress {{ $labels.egress }} failed"
