{{/*
A Deployment and what belongs to it. The dict is that of keyturn.pod, and also has:
  port        where it serves
  probePath   what precedes /healthz and /readyz
  url         its public URL, if that is known
  preStop     a command that runs before SIGTERM, if one is needed
  checksum    of the files that it reads only at start
*/}}
{{- define "keyturn.workload" -}}
{{- $values := .values -}}
{{- include "keyturn.checkSettings" . -}}
{{- $metricsPort := add .port 10000 -}}
{{- $_ := set .settings (print .prefix "_HOST") "0.0.0.0" -}}
{{- $_ := set .settings (print .prefix "_PORT") .port -}}
{{- $annotations := dict -}}
{{- with .checksum }}{{ $_ := set $annotations "checksum/files" . }}{{ end -}}
{{- if $values.metrics.enabled -}}
  {{- $_ := set .settings (print .prefix "_METRICS_HOST") (get $values.settings (print .prefix "_HOST") | default "0.0.0.0") -}}
  {{- $_ := set .settings (print .prefix "_METRICS_PORT") $metricsPort -}}
  {{- $_ := merge $annotations (dict "prometheus.io/scrape" "true" "prometheus.io/port" (toString $metricsPort)) -}}
{{- end -}}
{{- $scheme := ternary "HTTP" "HTTPS" (empty $values.tlsSecret) -}}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "keyturn.metadata" . | nindent 2 }}
spec:
  {{- if not (kindIs "invalid" $values.replicas) }}
  replicas: {{ $values.replicas }}
  {{- end }}
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: {{- include "keyturn.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "keyturn.labels" . | fromYaml) $values.podLabels | toYaml | nindent 8 }}
      annotations: {{- mergeOverwrite $annotations $values.podAnnotations | toYaml | nindent 8 }}
    spec:
      # After draining, requests get 10 seconds to finish.
      terminationGracePeriodSeconds: {{ add $values.drainSeconds 20 }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "keyturn.selector" . | nindent 14 }}
      {{- include "keyturn.pod" . | nindent 6 }}
          ports:
            - { name: http, containerPort: {{ .port }} }
            {{- if $values.metrics.enabled }}
            - { name: metrics, containerPort: {{ $metricsPort }} }
            {{- end }}
          # Ten minutes, for the migrations of a large database.
          startupProbe:
            httpGet: { path: {{ .probePath }}/healthz, port: http, scheme: {{ $scheme }} }
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: { path: {{ .probePath }}/healthz, port: http, scheme: {{ $scheme }} }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: {{ .probePath }}/readyz, port: http, scheme: {{ $scheme }} }
            periodSeconds: 3
            timeoutSeconds: 3
          {{- with .preStop }}
          lifecycle:
            preStop:
              exec: { command: {{ toJson . }} }
          {{- end }}
---
apiVersion: v1
kind: Service
metadata: {{- include "keyturn.metadata" . | nindent 2 }}
  annotations: {{ toJson $values.service.annotations }}
spec:
  type: {{ $values.service.type }}
  selector: {{- include "keyturn.selector" . | nindent 4 }}
  ports:
    - { name: {{ lower $scheme }}, port: {{ .port }}, targetPort: http, appProtocol: {{ lower $scheme }} }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "keyturn.metadata" . | nindent 2 }}
spec:
  maxUnavailable: {{ $values.maxUnavailable }}
  # While the database is down no pod is ready, which must not hold up a node's maintenance.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "keyturn.selector" . | nindent 6 }}
{{- if $values.ingress.enabled }}
{{- $hosts := $values.ingress.hosts | default (compact (list (urlParse .url).hostname)) }}
{{- if not $hosts }}{{ fail (printf "Set %s.ingress.hosts." .component) }}{{ end }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata: {{- include "keyturn.metadata" . | nindent 2 }}
  annotations: {{ toJson $values.ingress.annotations }}
spec:
  {{- with $values.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with $values.ingress.tlsSecret }}
  tls:
    - { secretName: {{ quote . }}, hosts: {{ toJson $hosts }} }
  {{- end }}
  rules:
    {{- range $hosts }}
    - host: {{ quote . }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: { name: {{ include "keyturn.name" $ }}, port: { number: {{ $.port }} } }
    {{- end }}
{{- end }}
{{- if and $values.metrics.enabled $values.metrics.podMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- include "keyturn.metadata" . | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "keyturn.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - { port: metrics }
{{- end }}
{{- end -}}
