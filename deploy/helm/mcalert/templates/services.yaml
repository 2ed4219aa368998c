{{- range include "mcalert.workloads" . | fromJsonArray }}
---
# Headless, so that the core sees each replica: a virtual address would pin its one TCP connection to one pod.
apiVersion: v1
kind: Service
metadata:
  name: {{ .name }}-sip
  labels:
    {{- toYaml .selector | nindent 4 }}
    {{- include "mcalert.labels" $ | nindent 4 }}
spec:
  clusterIP: None
  selector: {{- toYaml .selector | nindent 4 }}
  ports:
    # The name gives the SRV record _sip._tcp.
    - {name: sip, port: 5060, targetPort: sip-tcp, protocol: TCP}
    - {name: sip-udp, port: 5060, targetPort: sip-udp, protocol: UDP}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ .name }}-admin
  labels:
    {{- toYaml .selector | nindent 4 }}
    {{- include "mcalert.labels" $ | nindent 4 }}
spec:
  selector: {{- toYaml .selector | nindent 4 }}
  ports:
    - {name: admin, port: 8080, targetPort: admin}
{{- end }}
