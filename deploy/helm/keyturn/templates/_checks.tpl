{{/* Refusals that need a reason, which values.schema.json cannot give. The dict is that of keyturn.workload. */}}
{{- define "keyturn.checkSettings" -}}
{{- $values := .values -}}
{{- range $name := list 
  "DATABASE_URL" "KEYTURN_MASTER_KEY" "KEYTURN_NEW_MASTER_KEY" "KEYTURN_SMTP_URL" "KEYTURN_REGISTRATION_TOKEN"
  "GATE_API_SECRET" "GATE_CLIENT_SECRET" "GATE_COOKIE_SECRETS" "GATE_DECRYPTION_KEYS" -}}
  {{- if hasKey $values.settings $name -}}
    {{- fail (printf "%s is a secret. Put it in a Secret, and name that in %s.secrets." $name $.component) -}}
  {{- end -}}
{{- end -}}
{{- range $name := list 
  "KEYTURN_ISSUER" "KEYTURN_PORT" "KEYTURN_METRICS_PORT" "KEYTURN_DRAIN_TIME" "GATE_PORT" "GATE_METRICS_PORT" -}}
  {{- if hasKey $values.settings $name -}}
    {{- fail (printf "Remove %s.settings.%s. The chart sets the ports itself, and has the values issuer and drainSeconds." $.component $name) -}}
  {{- end -}}
{{- end -}}
{{- $plain := print .prefix "_ALLOW_PLAIN_HTTP" -}}
{{- $proxies := print .prefix "_TRUSTED_PROXIES" -}}
{{- if not (or $values.tlsSecret (get $values.settings $proxies) (include "keyturn.isOn" (get $values.settings $plain))) -}}
  {{- fail (printf "The %s would refuse every credential, since it would arrive over plain HTTP. Set %s.settings.%s to the addresses of a proxy that terminates TLS, or %s.tlsSecret, or %s.settings.%s to true." .component .component $proxies .component .component $plain) -}}
{{- end -}}
{{- end -}}

{{/* Not empty if a setting's value turns a switch on. */}}
{{- define "keyturn.isOn" -}}
{{- if has (toString . | lower) (list "true" "1") }}on{{ end -}}
{{- end -}}
