{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "mcalert.name" . }}
  labels: {{- merge (include "mcalert.selector" . | fromYaml) .Values.podMonitor.labels | toYaml | nindent 4 }}
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{- include "mcalert.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - {port: admin, interval: 15s}
{{- end }}
