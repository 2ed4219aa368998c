{{/* Leaves room for the longest suffix, "-participating-admin". */}}
{{- define "mcalert.name" -}}
{{- ternary .Release.Name (printf "%s-mcalert" .Release.Name) (contains "mcalert" .Release.Name) | trunc 43 | trimSuffix "-" -}}
{{- end -}}

{{- define "mcalert.selector" -}}
app.kubernetes.io/name: mcalert
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "mcalert.labels" -}}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version }}
{{- end -}}

{{/* A JSON array with the values of each Deployment, and its name, roles and selector. */}}
{{- define "mcalert.workloads" -}}
{{- if not (has .Values.mode (list "combined" "split")) }}{{ fail "mode must be combined or split" }}{{ end -}}
{{- $all := list -}}
{{- range ternary (list "participating" "controlling") (list "combined") (eq .Values.mode "split") -}}
  {{- $own := mergeOverwrite (deepCopy $.Values) (deepCopy (get $.Values . | default dict)) -}}
  {{- $_ := set $own "name" (printf "%s%s" (include "mcalert.name" $) (ternary "" (printf "-%s" .) (eq . "combined"))) -}}
  {{- $_ = set $own "roles" (ternary (list "participating" "controlling") (list .) (eq . "combined")) -}}
  {{- $_ = set $own "selector" (set (include "mcalert.selector" $ | fromYaml) "app.kubernetes.io/component" .) -}}
  {{- $_ = required "settings.domain is required" $own.settings.domain -}}
  {{- $_ = required "settings.sip.outbound is required" (dig "sip" "outbound" nil $own.settings) -}}
  {{- $_ = required "settings.sip.trusted_peers is required" (dig "sip" "trusted_peers" nil $own.settings) -}}
  {{- if ne . "controlling" -}}
    {{- $_ = required "settings.auth.issuer is required" (dig "auth" "issuer" nil $own.settings) -}}
  {{- end -}}
  {{- if or (dig "database" "url" nil $own.settings) (dig "admin" "token" nil $own.settings) -}}
    {{- fail "secrets do not belong in settings: name a Secret in `database` or `adminToken`" -}}
  {{- end -}}
  {{- $all = append $all $own -}}
{{- end -}}
{{- toJson $all -}}
{{- end -}}

{{/* A table of settings as environment variables, so that changing one rolls the pods. */}}
{{- define "mcalert.environment" -}}
{{- range $key, $value := .table }}
{{- $name := printf "%s%s" $.prefix (upper $key) }}
{{- if kindIs "map" $value }}
{{- include "mcalert.environment" (dict "prefix" (printf "%s__" $name) "table" $value) }}
{{- else if not (kindIs "invalid" $value) }}
- name: {{ $name }}
  value: {{ ternary $value (toJson $value) (kindIs "string" $value) | quote }}
{{- end }}
{{- end }}
{{- end -}}
