# Any web app behind an OpenID Connect provider, through oauth2-proxy. Run that with your provider's options and:
#   --reverse-proxy --set-xauthrequest --redirect-url=https://DOMAIN/oauth2/callback
#   --cookie-csrf-per-request --cookie-csrf-per-request-limit=10
# Without the last two, a second tab or a request for an icon makes a sign-in that is under way end in 403.
# The app reads the user from X-Auth-Request-User, so it must be reachable only through the proxy.
routes:
  - name: sso-app
    host: &host "{{env.DOMAIN:-localhost}}"
    forwardAuth:
      <<: &check
        url: "{{env.AUTH_URL:-http://127.0.0.1:4180}}/oauth2/auth"
        # List every header that the app believes. A client's own are removed.
        copyHeaders:
          [X-Auth-Request-User, X-Auth-Request-Email, X-Auth-Request-Groups, X-Auth-Request-Preferred-Username]
      signIn: "/oauth2/start?rd={{request.uri}}"
    proxy: &app "{{env.APP_URL:-http://127.0.0.1:3000}}"

  # A script cannot follow a redirect to the provider, so here it gets the 401.
  - name: sso-api
    host: *host
    path: /api
    forwardAuth: *check
    proxy: *app

  # Signing in and out happens here, so this path stays open.
  - name: sso-sign-in
    host: *host
    path: /oauth2
    # oauth2-proxy believes these headers, so a client must not choose them.
    requestHeaders: { set: { x-real-ip: "{{client.ip}}", x-forwarded-uri: "{{request.uri}}" } }
    proxy: "{{env.AUTH_URL:-http://127.0.0.1:4180}}"
