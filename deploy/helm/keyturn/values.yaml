# docs/operations/kubernetes.md explains these values, and docs/reference/settings.md the settings.

# The auth server's public URL. Required.
issuer: ""

# The name of the server's objects. The default is the release's name, with -keyturn if it lacks that.
fullnameOverride: ""

imagePullSecrets: []

server:
  # No public registry has the image, so build it and name yours. The tag defaults to the chart's appVersion, and a
  # digest overrules it.
  image: { repository: "", tag: "", digest: "", pullPolicy: IfNotPresent }
  # With null, an autoscaler can set it.
  replicas: 2
  # Settings that are not secret, as NAME: value.
  settings: {}
  # Settings from Secrets that exist already, as NAME: { name: SECRET, key: KEY }. The key defaults to NAME.
  # DATABASE_URL and KEYTURN_MASTER_KEY are required.
  secrets: {}
  # A Secret of type kubernetes.io/tls, for the pods themselves to serve HTTPS.
  tlsSecret: ""
  # How long a stopping pod keeps serving, while load balancers stop sending to it.
  drainSeconds: 10
  # How many pods may be evicted at once.
  maxUnavailable: 1
  metrics: { enabled: true, podMonitor: false }
  service: { type: ClusterIP, annotations: {} }
  # The hosts default to the issuer's.
  ingress: { enabled: false, className: "", annotations: {}, hosts: [], tlsSecret: "" }
  resources:
    requests: { cpu: 100m, memory: 256Mi }
  # On OpenShift, which assigns them, set both ids to null.
  podSecurityContext:
    runAsUser: 1000
    runAsGroup: 1000
    runAsNonRoot: true
    seccompProfile: { type: RuntimeDefault }
  serviceAccountName: ""
  priorityClassName: ""
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  # For files that settings name, such as a CA or a logo.
  volumes: []
  volumeMounts: []

# A Job applies this before each install and upgrade, with the server's image and settings.
setup:
  # The text of a setup file, such as from --set-file setup.file=setup.yaml.
  file: ""
  # The files that it names in { file: NAME }, as NAME: text.
  files: {}
  # The variables that it names in { env: NAME }, written as server.secrets is.
  secrets: {}
  prune: false
  # Added to the server's, such as to keep a service mesh's sidecar away.
  podAnnotations: {}

# The same values as for the server, and the rules.
gate:
  enabled: false
  # The text of a rules file, such as from --set-file gate.rules=rules.yaml.
  rules: ""
  # Built with --target gate.
  image: { repository: "", tag: "", digest: "", pullPolicy: IfNotPresent }
  replicas: 2
  # GATE_AUDIENCE is required.
  settings: {}
  secrets: {}
  tlsSecret: ""
  drainSeconds: 10
  maxUnavailable: 1
  metrics: { enabled: true, podMonitor: false }
  service: { type: ClusterIP, annotations: {} }
  # The hosts default to GATE_URL's.
  ingress: { enabled: false, className: "", annotations: {}, hosts: [], tlsSecret: "" }
  resources:
    requests: { cpu: 100m, memory: 128Mi }
  podSecurityContext:
    runAsUser: 1000
    runAsGroup: 1000
    runAsNonRoot: true
    seccompProfile: { type: RuntimeDefault }
  serviceAccountName: ""
  priorityClassName: ""
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  volumes: []
  volumeMounts: []
