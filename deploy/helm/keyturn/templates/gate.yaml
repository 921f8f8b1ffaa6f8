{{- if .Values.gate.enabled -}}
{{- $values := .Values.gate -}}
{{- $gate := dict "root" . "component" "gate" -}}
{{- include "keyturn.checkFile" (list "gate.rules" $values.rules) -}}
{{- $settings := dict -}}
{{- /* Otherwise the gate reaches the issuer at its public URL. */ -}}
{{- if and (not .Values.server.tlsSecret) (include "keyturn.isOn" .Values.server.settings.KEYTURN_ALLOW_PLAIN_HTTP) -}}
  {{- $service := include "keyturn.name" (dict "root" . "component" "server") -}}
  {{- $_ := set $settings "GATE_ISSUER_INTERNAL_URL" (printf "http://%s:4000%s" $service (urlParse .Values.issuer).path) -}}
{{- end -}}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "keyturn.metadata" $gate | nindent 2 }}
data: {{- dict "rules.yaml" $values.rules | toYaml | nindent 2 }}
---
{{ include "keyturn.workload" (dict
  "root" .
  "component" "gate"
  "values" $values
  "prefix" "GATE"
  "command" (list "keyturn-gate" "/etc/keyturn/rules.yaml")
  "settings" $settings
  "secrets" ($values.secrets | default dict)
  "files" (dict "configMap" (dict "name" (include "keyturn.name" $gate)))
  "checksum" (sha256sum $values.rules)
  "port" 4002
  "probePath" "/_gate"
  "url" ($values.settings.GATE_URL | default "")
  "preStop" (list "sleep" (toString $values.drainSeconds))
) }}
{{- end }}
