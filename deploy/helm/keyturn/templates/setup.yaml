{{- /* Hooks that run before any pod is replaced, so that a wrong setup file stops the upgrade. */ -}}
{{- if .Values.setup.file -}}
{{- $setup := dict "root" . "component" "setup" -}}
{{- $server := .Values.server -}}
{{- include "keyturn.checkFile" (list "setup.file" .Values.setup.file) -}}
# A Secret, because a setup file may hold secrets as text.
apiVersion: v1
kind: Secret
metadata: {{- include "keyturn.metadata" $setup | nindent 2 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
data:
  {{- range $name, $text := merge (dict "setup.yaml" .Values.setup.file) .Values.setup.files }}
  {{ quote $name }}: {{ b64enc $text | quote }}
  {{- end }}
---
apiVersion: batch/v1
kind: Job
metadata: {{- include "keyturn.metadata" $setup | nindent 2 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  backoffLimit: 2
  # Its log says what changed.
  ttlSecondsAfterFinished: 86400
  template:
    metadata:
      labels: {{- merge (include "keyturn.labels" $setup | fromYaml) $server.podLabels | toYaml | nindent 8 }}
      annotations: {{ merge (dict) .Values.setup.podAnnotations $server.podAnnotations | toJson }}
    spec:
      restartPolicy: Never
      {{- include "keyturn.pod" (dict
        "root" .
        "component" "setup"
        "values" $server
        "prefix" "KEYTURN"
        "command" (concat (list "keyturn" "apply" "/etc/keyturn/setup.yaml") (ternary (list "--prune" "--yes") list .Values.setup.prune))
        "settings" dict
        "secrets" (merge (dict) $server.secrets (.Values.setup.secrets | default dict))
        "files" (dict "secret" (dict "secretName" (include "keyturn.name" $setup)))
      ) | nindent 6 }}
{{- end }}
