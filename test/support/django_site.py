"""The least that makes a Django project: its own check against forged requests, and a form that takes a file."""

import hashlib
import sys

from django.conf import settings
from django.core.management import execute_from_command_line
from django.http import HttpResponse
from django.template import RequestContext, Template
from django.urls import path

settings.configure(
    SECRET_KEY="for tests",
    ALLOWED_HOSTS=[".localhost"],
    ROOT_URLCONF=__name__,
    MIDDLEWARE=["django.middleware.csrf.CsrfViewMiddleware"],
    SECURE_PROXY_SSL_HEADER=("HTTP_X_FORWARDED_PROTO", "https"),
    TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates"}],
)

FORM = """<form method="post" enctype="multipart/form-data">{% csrf_token %}
<input type="file" name="file"><button>Upload</button></form>"""


def upload(request):
    if request.method == "GET":
        return HttpResponse(Template(FORM).render(RequestContext(request)))
    digest = hashlib.sha256(request.FILES["file"].read()).hexdigest()
    return HttpResponse(f"<p id=result>{request.headers['Remote-User']} {request.build_absolute_uri()} {digest}</p>")


urlpatterns = [path("upload", upload)]

execute_from_command_line(["manage.py", "runserver", "--noreload", f"127.0.0.1:{sys.argv[1]}"])
