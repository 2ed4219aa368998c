apiVersion: v2
name: mcalert
description: Server for 3GPP mission-critical emergency alerts (MCPTT, MCVideo, MCData)
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"
