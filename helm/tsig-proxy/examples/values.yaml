# Values for this chart, as the release dns in the namespace dns. No client has a key of its own.
workloadIdentity:
  enabled: true
keys:
  generate: []
config:
  grant:
    - issuer: cluster
      identity: system:serviceaccount:external-dns:external-dns
      allow: [update, transfer]
      zones: [example.test]
      names: ["*.apps.example.test"]
      types: [A, AAAA, CNAME, TXT]
    - issuer: cluster
      identity: system:serviceaccount:cert-manager:dns-key
      allow: [update]
      names: [_acme-challenge.apps.example.test, "_acme-challenge.*.apps.example.test"]
      types: [TXT]
