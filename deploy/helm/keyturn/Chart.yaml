apiVersion: v2
name: keyturn
description: An OAuth 2 and OpenID Connect server, and optionally its gate
type: application
version: 0.2.0
appVersion: "0.2.0"
kubeVersion: ">=1.27.0-0"
