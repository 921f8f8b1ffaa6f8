{{- $values := .Values.server -}}
{{ include "keyturn.workload" (dict
  "root" .
  "component" "server"
  "values" $values
  "prefix" "KEYTURN"
  "command" (list "keyturn" "serve")
  "settings" (dict "KEYTURN_DRAIN_TIME" (printf "%ds" (int $values.drainSeconds)))
  "secrets" $values.secrets
  "port" 4000
  "probePath" ""
  "url" .Values.issuer
) }}
