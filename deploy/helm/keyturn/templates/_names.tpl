{{/* Each template here takes a dict with `root`, the chart's context, and `component`: server, gate or setup. */}}

{{- define "keyturn.name" -}}
{{- $release := .root.Release.Name -}}
{{- $base := ternary $release (printf "%s-keyturn" $release) (contains "keyturn" $release) -}}
{{- $base = .root.Values.fullnameOverride | default $base | trunc 57 | trimSuffix "-" -}}
{{- ternary $base (printf "%s-%s" $base .component) (eq .component "server") -}}
{{- end -}}

{{- define "keyturn.selector" -}}
app.kubernetes.io/name: keyturn
app.kubernetes.io/instance: {{ .root.Release.Name | quote }}
app.kubernetes.io/component: {{ .component }}
{{- end -}}

{{- define "keyturn.labels" -}}
{{ include "keyturn.selector" . }}
app.kubernetes.io/version: {{ .root.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .root.Release.Service }}
{{- end -}}

{{- define "keyturn.metadata" -}}
name: {{ include "keyturn.name" . }}
namespace: {{ .root.Release.Namespace | quote }}
labels: {{- include "keyturn.labels" . | nindent 2 }}
{{- end -}}
