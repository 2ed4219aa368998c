{{- range $own := include "mcalert.workloads" . | fromJsonArray }}
{{- $fixed := dict
  "roles" .roles
  "sip" (dict "listen" (list "udp:0.0.0.0:5060" "tcp:0.0.0.0:5060"))
  "admin" (dict "listen" "0.0.0.0:8080" "token_file" "/run/mcalert/admin-token")
  "database" (dict "url_file" "/run/mcalert/database-url") }}
{{- $scheme := ternary "HTTP" "HTTPS" (empty (dig "admin" "tls_certificate" nil .settings)) }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .name }}
  labels:
    {{- toYaml .selector | nindent 4 }}
    {{- include "mcalert.labels" $ | nindent 4 }}
spec:
  {{- if not .autoscaling.enabled }}
  replicas: {{ .replicas }}
  {{- end }}
  # Time for the core to find a new replica before an old one goes.
  minReadySeconds: 10
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {{- toYaml .selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- toYaml .selector | nindent 8 }}
        {{- include "mcalert.labels" $ | nindent 8 }}
      annotations: {{ toJson .podAnnotations }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ .terminationGracePeriodSeconds }}
      imagePullSecrets: {{ toJson .image.pullSecrets }}
      priorityClassName: {{ quote .priorityClassName }}
      nodeSelector: {{ toJson .nodeSelector }}
      tolerations: {{ toJson .tolerations }}
      affinity: {{ toJson .affinity }}
      {{- with .spreading }}
      topologySpreadConstraints:
        {{- range . }}
        - maxSkew: 1
          topologyKey: {{ .topologyKey }}
          whenUnsatisfiable: {{ .whenUnsatisfiable }}
          nodeTaintsPolicy: Honor
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {{- toYaml $own.selector | nindent 14 }}
        {{- end }}
      {{- end }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: mcalert
          image: {{ printf "%s:%v" .image.repository (.image.tag | default $.Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .image.pullPolicy }}
          args: [serve]
          env:
            {{- include "mcalert.environment" (dict "prefix" "MCALERT_" "table" (mergeOverwrite .settings $fixed)) | indent 12 }}
          ports:
            - {name: sip-tcp, containerPort: 5060, protocol: TCP}
            - {name: sip-udp, containerPort: 5060, protocol: UDP}
            - {name: admin, containerPort: 8080, protocol: TCP}
          # Five minutes, for migrations.
          startupProbe:
            httpGet: {path: /healthz, port: admin, scheme: {{ $scheme }}}
            periodSeconds: 2
            failureThreshold: 150
          # Not /readyz: a restart does not mend a database.
          livenessProbe:
            httpGet: {path: /healthz, port: admin, scheme: {{ $scheme }}}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: admin, scheme: {{ $scheme }}}
            periodSeconds: 2
            timeoutSeconds: 2
          resources: {{ toJson .resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secrets, mountPath: /run/mcalert, readOnly: true}
            {{- range .extraVolumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - name: secrets
          projected:
            defaultMode: 288 # 0440
            sources:
              - secret:
                  name: {{ quote .database.secretName }}
                  items: [{key: {{ quote .database.key }}, path: database-url}]
              - secret:
                  name: {{ quote .adminToken.secretName }}
                  items: [{key: {{ quote .adminToken.key }}, path: admin-token}]
        {{- range .extraVolumes }}
        - {{ toJson . }}
        {{- end }}
{{- end }}
