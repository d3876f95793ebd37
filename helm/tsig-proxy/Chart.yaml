apiVersion: v2
name: tsig-proxy
description: An unmodified BIND, with tsig-proxy as its sidecar
type: application
version: 0.2.0
appVersion: 0.2.0
keywords: [dns, bind, tsig, rfc2136]
