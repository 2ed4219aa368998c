{{- range include "mcalert.workloads" . | fromJsonArray }}
{{- if .networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ .name }}
  labels:
    {{- toYaml .selector | nindent 4 }}
    {{- include "mcalert.labels" $ | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- toYaml .selector | nindent 6 }}
  policyTypes: [Ingress{{ if .networkPolicy.egress }}, Egress{{ end }}]
  ingress:
    - ports: [{port: 5060, protocol: TCP}, {port: 5060, protocol: UDP}]
      from:
        {{- range .networkPolicy.sipFrom }}
        - {{ toJson . }}
        {{- else }}
        {{- /* An empty list here would admit everyone. */}}
        {{- if not .settings.sip.trusted_peers }}{{ fail "settings.sip.trusted_peers is empty" }}{{ end }}
        {{- range .settings.sip.trusted_peers }}
        - ipBlock: {cidr: {{ ternary . (printf "%s/%s" . (ternary "128" "32" (contains ":" .))) (contains "/" .) | quote }}}
        {{- end }}
        {{- end }}
    {{- with .networkPolicy.adminFrom }}
    - ports: [{port: 8080, protocol: TCP}]
      from: {{ toJson . }}
    {{- end }}
  {{- with .networkPolicy.egress }}
  egress: {{ toJson . }}
  {{- end }}
{{- end }}
{{- end }}
