# The routes that traefik.yml names.
http:
  routers:
    rowfence:
      rule: PathRegexp(`^/(api|assets/portal[.]css|assets/mark[.]svg|docs|openapi[.]json|healthz|readyz|sign-in|sign-up|sign-out|forgot-password|reset-password|verify-email|waitlist|dashboard|org|super-admin|sites|previews)(/|$)`)
      priority: 2
      service: rowfence
    front-end:
      rule: PathPrefix(`/`)
      priority: 1
      middlewares: [guard]
      service: front-end

  middlewares:
    guard:
      forwardAuth:
        address: http://127.0.0.1:8080/api/v1/guard
        trustForwardHeader: false
        authRequestHeaders: [Authorization, Cookie, User-Agent]
        maxResponseBodySize: 65536
        # These replace any that the client sent, even when the guard gives none. Some front ends read an
        # underscore in a name as a hyphen.
        authResponseHeadersRegex: (?i)^x[-_]rowfence[-_]
        # This needs Traefik 3.7. Without it a visitor gets the guard's 401.
        authSigninURL: /sign-in

  services:
    rowfence:
      loadBalancer:
        serversTransport: rowfence
        servers:
          - url: http://127.0.0.1:8080
    front-end:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000

  serversTransports:
    rowfence:
      forwardingTimeouts:
        # Below ROWFENCE_CLIENT_TIMEOUT, so that Traefik never uses a connection that Rowfence is closing.
        idleConnTimeout: 60s
