"""Migrates Django's bundled apps in the database at the URL given, uses them, and migrates them back."""

import sys

import django
from django.apps import apps
from django.conf import settings
from django.contrib import admin
from django.core.management import call_command
from django.db import IntegrityError, connection, transaction
from django.db.models import Count, Exists, OuterRef
from django.test import Client
from django.urls import path
from psycopg.conninfo import conninfo_to_dict

MIGRATED = ["admin", "flatpages", "redirects", "sessions", "sites", "auth", "contenttypes"]
MIDDLEWARE = [
    "sessions.middleware.SessionMiddleware",
    "auth.middleware.AuthenticationMiddleware",
    "messages.middleware.MessageMiddleware",
]
PROCESSORS = [
    "django.template.context_processors.request",
    "django.contrib.auth.context_processors.auth",
    "django.contrib.messages.context_processors.messages",
]

options = conninfo_to_dict(sys.argv[1])
settings.configure(
    ALLOWED_HOSTS=["testserver"],
    DATABASES={
        "default": {"ENGINE": "django.db.backends.postgresql", "NAME": options.pop("dbname"), "OPTIONS": options},
    },
    INSTALLED_APPS=[f"django.contrib.{app}" for app in [*MIGRATED, "messages", "postgres"]],
    MIDDLEWARE=[f"django.contrib.{name}" for name in MIDDLEWARE],
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    ROOT_URLCONF=__name__,
    SECRET_KEY="only for a test",
    SITE_ID=1,
    STATIC_URL="/static/",
    TEMPLATES=[
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "APP_DIRS": True,
            "OPTIONS": {"context_processors": PROCESSORS},
        }
    ],
)
django.setup()
urlpatterns = [path("admin/", admin.site.urls)]


def use() -> None:
    users, groups = (apps.get_model("auth", name).objects for name in ("User", "Group"))
    users.create_superuser("root", "root@example.com", "secret")
    editors = groups.create(name="editors")
    editors.permissions.set(apps.get_model("auth", "Permission").objects.filter(codename__endswith="flatpage"))
    editors.user_set.add(*users.bulk_create(users.model(username=f"user{number}") for number in range(5)))
    try:
        with transaction.atomic():
            users.create(username="root")
    except IntegrityError as error:
        print(error)

    client = Client()
    assert client.login(username="root", password="secret")
    page = {"url": "/about/", "title": "About", "content": "Us", "sites": [1]}
    print(client.post("/admin/flatpages/flatpage/add/", page).status_code)
    for address in ("", "auth/user/?q=USER&is_staff__exact=0", "auth/group/1/change/", "flatpages/flatpage/1/history/"):
        print(address, client.get(f"/admin/{address}").status_code)

    print(list(groups.annotate(size=Count("user", distinct=True)).values_list("name", "size")))
    members = users.filter(Exists(groups.filter(user=OuterRef("pk"))), date_joined__year__gt=2000)
    print([user.username for user in members.order_by("-username").iterator(chunk_size=2)])
    print(sorted(users.get(username="user0").get_all_permissions()))
    print(list(apps.get_model("admin", "LogEntry").objects.values_list("object_repr", "change_message")))
    print(users.filter(username__regex=r"[0-2]$").delete())


call_command("migrate", no_color=True)
use()
call_command("inspectdb", include_views=True)
call_command("flush", interactive=False)
for app in MIGRATED:
    call_command("migrate", app, "zero", no_color=True)
print(connection.introspection.table_names())
