{{/*
What all pods share. Beside `root` and `component`, the dict has:
  values    .Values.server or .Values.gate
  prefix    what the names of its settings begin with
  command   what the container runs
  settings  the chart's own settings, which those in `values` overrule
  secrets   settings from Secrets
  files     the source of the volume at /etc/keyturn, if there is one
It ends within the container, so that a caller can add to that.
*/}}
{{- define "keyturn.pod" -}}
{{- $settings := deepCopy .settings -}}
{{- $_ := set $settings "KEYTURN_ISSUER" .root.Values.issuer -}}
{{- $volumes := list (dict "name" "tmp" "emptyDir" dict) -}}
{{- $mounts := list (dict "name" "tmp" "mountPath" "/tmp") -}}
{{- with .files -}}
  {{- $volumes = append $volumes (merge (dict "name" "files") .) -}}
  {{- $mounts = append $mounts (dict "name" "files" "mountPath" "/etc/keyturn" "readOnly" true) -}}
{{- end -}}
{{- if .values.tlsSecret -}}
  {{- $volumes = append $volumes (dict "name" "tls" "secret" (dict "secretName" .values.tlsSecret)) -}}
  {{- $mounts = append $mounts (dict "name" "tls" "mountPath" "/etc/keyturn-tls" "readOnly" true) -}}
  {{- $_ := set $settings (print .prefix "_TLS_CERT_FILE") "/etc/keyturn-tls/tls.crt" -}}
  {{- $_ := set $settings (print .prefix "_TLS_KEY_FILE") "/etc/keyturn-tls/tls.key" -}}
{{- end -}}
{{- range $name, $value := .values.settings -}}
  {{- if not (kindIs "invalid" $value) }}{{ $_ := set $settings $name $value }}{{ end -}}
{{- end -}}
{{- $image := .values.image -}}
automountServiceAccountToken: false
# Kubernetes would set KEYTURN_PORT for a Service named keyturn.
enableServiceLinks: false
securityContext: {{- toYaml .values.podSecurityContext | nindent 2 }}
{{- range $field, $value := pick .values "serviceAccountName" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
{{- if $value }}
{{ $field }}: {{ toJson $value }}
{{- end }}
{{- end }}
{{- with .root.Values.imagePullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
volumes: {{- concat $volumes .values.volumes | toYaml | nindent 2 }}
containers:
  - name: {{ .component }}
    image: {{ print $image.repository (ternary ":" "@" (empty $image.digest)) (coalesce $image.digest $image.tag .root.Chart.AppVersion) | quote }}
    imagePullPolicy: {{ $image.pullPolicy }}
    command: {{ toJson .command }}
    securityContext:
      allowPrivilegeEscalation: false
      readOnlyRootFilesystem: true
      capabilities: { drop: [ALL] }
    terminationMessagePolicy: FallbackToLogsOnError
    resources: {{- toYaml .values.resources | nindent 6 }}
    volumeMounts: {{- concat $mounts .values.volumeMounts | toYaml | nindent 6 }}
    env:
      {{- range $name, $value := $settings }}
      {{- if not (hasKey $.secrets $name) }}
      {{- $text := ternary $value (toJson $value) (kindIs "string" $value) }}
      {{- /* Kubernetes expands $(NAME) in a value, and reads $$ as $. */}}
      - { name: {{ quote $name }}, value: {{ replace "$" "$$" $text | toJson }} }
      {{- end }}
      {{- end }}
      {{- range $name, $source := .secrets }}
      - name: {{ quote $name }}
        valueFrom:
          secretKeyRef: { name: {{ quote $source.name }}, key: {{ $source.key | default $name | quote }} }
      {{- end }}
{{- end -}}
