{{/* Refusals that need a reason, which values.schema.json cannot give. The dict is that of keyturn.workload. */}}
{{- define "keyturn.checkSettings" -}}
{{- $values := .values -}}
{{- $known := .root.Files.Lines "settings.txt" -}}
{{- range $name, $_ := merge (dict) $values.settings .secrets -}}
  {{- if and (regexMatch "^(KEYTURN|GATE)_" $name) (not (and (has $name $known) (hasPrefix $.prefix $name))) -}}
    {{- fail (printf "%s is not a setting of the %s. See docs/reference/settings.md." $name $.component) -}}
  {{- end -}}
{{- end -}}
{{- range $name, $value := $values.settings -}}
  {{- /* A secret setting is one that has a _FILE form, or a URL with a password. */ -}}
  {{- if or (eq $name "DATABASE_URL") (has (print $name "_FILE") $known) (regexMatch "^\\w+://[^/]*:[^/]*@" (toString $value)) -}}
    {{- fail (printf "%s is a secret. Put it in a Secret, and name that in %s.secrets." $name $.component) -}}
  {{- end -}}
{{- end -}}
{{- range $name := list "KEYTURN_ISSUER" "KEYTURN_PORT" "KEYTURN_METRICS_PORT" "KEYTURN_DRAIN_TIME" "GATE_PORT" "GATE_METRICS_PORT" -}}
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

{{/* Takes a list of a value's name and the text of its file. */}}
{{- define "keyturn.checkFile" -}}
{{- if not (contains ":" (last .)) -}}
  {{- fail (printf "%s must be a file's text, not its name. Use --set-file." (first .)) -}}
{{- end -}}
{{- if regexMatch "[\\x00\\x{FFFD}]" (last .) }}{{ fail (printf "Save the file for %s as UTF-8." (first .)) }}{{ end -}}
{{- end -}}

{{/* Not empty if a setting's value turns a switch on. */}}
{{- define "keyturn.isOn" -}}
{{- if has (toString . | lower) (list "true" "1") }}on{{ end -}}
{{- end -}}
