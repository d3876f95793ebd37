apiVersion: v2
name: tsig-proxy
description: tsig-proxy, as the sidecar of an unmodified BIND or in front of one elsewhere
type: application
version: 0.2.0
appVersion: 0.2.0
keywords: [dns, bind, tsig, rfc2136]
