"""A Django site in one file: flat pages, the admin, and a purge when a page is saved.

    python3 pages.py migrate
    python3 pages.py createsuperuser
    python3 pages.py runserver --insecure 127.0.0.1:9000
"""

import json
import os
import urllib.request

import django
from django.conf import settings
from django.contrib import admin
from django.core.management import execute_from_command_line
from django.db import transaction
from django.db.models.signals import post_delete, post_save
from django.urls import include, path

CACHE_ADMIN = os.environ.get("CACHE_ADMIN", "http://127.0.0.1:6001")
SITE = os.environ.get("SITE", "http://pages.test")
PAGE = """<!doctype html><title>{{ flatpage.title }}</title>
<header>{{ user.username|default:"Not signed in" }}</header><main>{{ flatpage.content }}</main>"""
APPS = "admin auth contenttypes flatpages messages sessions sites staticfiles"

settings.configure(
    SECRET_KEY=os.environ["SECRET_KEY"],
    ALLOWED_HOSTS=["pages.test", "localhost", "127.0.0.1"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "pages.sqlite3"}},
    INSTALLED_APPS=[f"django.contrib.{app}" for app in APPS.split()],
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.common.CommonMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
    ],
    ROOT_URLCONF=__name__,
    SITE_ID=1,
    STATIC_URL="/static/",
    TEMPLATES=[{
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ],
            "loaders": [
                ("django.template.loaders.locmem.Loader", {"flatpages/default.html": PAGE}),
                "django.template.loaders.app_directories.Loader",
            ],
        },
    }],
)
django.setup()


def purge(**what: object) -> None:
    headers = {"Content-Type": "application/json"}
    request = urllib.request.Request(f"{CACHE_ADMIN}/purge", json.dumps(what).encode(), headers)
    urllib.request.urlopen(request, timeout=15).close()


def page_changed(**_: object) -> None:
    # After the commit, or a visitor could have the old page cached again. A page's URL can be
    # edited too, so all of them go.
    transaction.on_commit(lambda: purge(prefix=f"{SITE}/pages/"))


for signal in (post_save, post_delete):
    signal.connect(page_changed, sender="flatpages.FlatPage")

urlpatterns = [
    path("admin/", admin.site.urls),
    path("pages/", include("django.contrib.flatpages.urls")),
]

if __name__ == "__main__":
    execute_from_command_line()
