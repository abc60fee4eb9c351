openapi: 3.1.0
info:
  title: VOFS
  version: "1"
  license: {name: MIT, identifier: MIT}
  description: |
    The JSON API of a peer, which the commands and the web page use. Files are read and written over
    WebDAV, at every path outside `/.vofs/`.

    An operation's tag says who may call it, and its `security` lists the credentials that it accepts.
    "A caller with `own` access" is one who may call the operations tagged `own`. Later versions may add
    fields to responses, but never rename or remove them. Every GET route also supports HEAD.
servers:
  - {url: "https://127.0.0.1:7443", description: The default address. Verify its certificate with ca.pem from the peer's home.}

tags:
  - {name: anyone, description: "Anyone, without signing in."}
  - {name: reader, description: "Any credential. The caller's rights at the path apply, further limited by a token or link."}
  - {name: writer, description: "As `reader`, except with a link, or a cookie without its key."}
  - {name: scraper, description: "Any credential except a link, or a cookie without its key. A token does not need any rights."}
  - {name: user, description: A user who signed in with their main password or a device password.}
  - {name: member, description: A user who signed in with their main password.}
  - {name: admin, description: A member with the role admin.}
  - {name: own, description: "The peer's own user, with the home's secret or a session. HTTP Basic is not accepted."}
  - {name: machine, description: "As `own`, but a session must have been started with a ticket, or be used on the machine of a peer that has no --advertise."}
  - {name: home, description: Only the home's secret.}

security: [{password: []}, {home: []}, {cookie: [], key: []}]

paths:
  /.vofs/health:
    get:
      operationId: getHealth
      summary: Check this peer's health
      tags: [anyone]
      security: []
      responses:
        "200":
          description: The peer can serve requests, even if other peers are unreachable.
          content: {application/json: {schema: {type: object, required: [status], properties: {status: {const: ok}}}}}
        "503":
          description: The peer cannot serve requests.
          content: {application/json: {schema: {$ref: "#/components/schemas/Failing"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/ca.pem:
    get:
      operationId: getCa
      summary: Get the certificate of the VO's CA
      tags: [anyone]
      security: []
      responses:
        "200":
          description: The certificate.
          content: {application/x-pem-file: {}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/metrics:
    get:
      operationId: getMetrics
      summary: Get this peer's metrics
      tags: [scraper]
      security: [{password: []}, {home: []}, {token: []}, {cookie: [], key: []}]
      responses:
        "200":
          description: OpenMetrics 1.0 text.
          content: {application/openmetrics-text: {}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/openapi.yaml:
    get:
      operationId: getDescription
      summary: Get this OpenAPI document
      tags: [anyone]
      security: []
      responses:
        "200":
          description: OpenAPI 3.1.
          content: {application/yaml: {}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/session:
    get:
      operationId: getSession
      summary: Get this browser's session
      tags: [anyone]
      security: [{}, {cookie: [], key: []}]
      responses:
        "200":
          description: The session, or null unless the request has both a valid cookie and its key.
          content: {application/json: {schema: {oneOf: [{$ref: "#/components/schemas/Session"}, {type: "null"}]}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: signIn
      summary: Sign a browser in
      description: A session lasts 7 days, or until the peer restarts or the password is changed or revoked. Cross-origin requests are refused.
      tags: [anyone]
      security: []
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/SignIn"}}}
      responses:
        "200":
          description: The session key, to send in `x-vofs-key` along with the cookie.
          headers: {Set-Cookie: {required: true, schema: {type: string}}}
          content: {application/json: {schema: {type: object, required: [key], properties: {key: {type: string}}}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: signOut
      summary: Sign this browser out
      tags: [anyone]
      security: [{}, {cookie: []}]
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/tickets:
    post:
      operationId: createTicket
      summary: Create a URL that signs one browser in as the peer's own user
      description: The URL contains a ticket, which can be used once within 10 minutes and replaces any earlier ticket.
      tags: [home]
      security: [{home: []}]
      responses:
        "200":
          description: The URL. The ticket is the part after `#/welcome/`.
          content: {application/json: {schema: {type: object, required: [url], properties: {url: {type: string}}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/files:
    get:
      operationId: listFiles
      summary: Get a file's or folder's metadata, and list a folder's entries
      tags: [reader]
      security: [{password: []}, {home: []}, {token: []}, {cookie: []}, {link: []}]
      parameters:
        - {$ref: "#/components/parameters/path"}
        - {name: shallow, in: query, schema: {type: boolean, default: false}, description: "Leaves `entries` empty."}
      responses:
        "200":
          description: The listing, streamed. If it is interrupted, the body is not valid JSON.
          content: {application/json: {schema: {$ref: "#/components/schemas/Listing"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/checksum:
    get:
      operationId: getChecksum
      summary: Hash a file's contents
      tags: [reader]
      security: [{password: []}, {home: []}, {token: []}, {cookie: []}, {link: []}]
      parameters: [{$ref: "#/components/parameters/path"}]
      responses:
        "200":
          description: The hash and the size.
          content: {application/json: {schema: {$ref: "#/components/schemas/Checksum"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/attributes:
    get:
      operationId: getAttributes
      summary: Get what a copy of a file or folder should keep besides its contents
      description: The caller needs the right `r`, and the owner must be reachable.
      tags: [reader]
      security: [{password: []}, {home: []}, {token: []}, {cookie: []}, {link: []}]
      parameters: [{$ref: "#/components/parameters/path"}]
      responses:
        "200":
          description: The attributes, and what a folder's listing leaves out.
          content:
            application/json:
              schema:
                type: object
                required: [attributes, left_out]
                properties:
                  attributes: {$ref: "#/components/schemas/Attributes"}
                  left_out: {type: array, items: {type: string}, description: A line for each link or special file in the folder.}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: setAttributes
      summary: Give a copy the attributes of its source
      description: |
        The caller needs the right `w`. The mode can only be narrowed, and only by a caller who could replace the file or
        folder. What the target cannot hold is ignored, so read the attributes back to see what it has kept.
      tags: [writer]
      security: [{password: []}, {home: []}, {token: []}, {cookie: [], key: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [path]
              additionalProperties: false
              properties:
                path: {$ref: "#/components/schemas/Path"}
                modified: {type: [integer, "null"], description: Seconds since 1970.}
                executable: {type: [boolean, "null"]}
                attributes: {$ref: "#/components/schemas/Attributes"}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/symlinks:
    get:
      operationId: listSymlinks
      summary: List the symbolic links in a folder, which no other route shows
      description: The caller needs the right `r`, and the owner must be reachable.
      tags: [reader]
      security: [{password: []}, {home: []}, {token: []}, {cookie: []}, {link: []}]
      parameters: [{$ref: "#/components/parameters/path"}]
      responses:
        "200":
          description: The links, and the other things that the folder's listing leaves out.
          content:
            application/json:
              schema:
                type: object
                required: [links, left_out]
                properties:
                  links: {type: array, items: {type: object, required: [name, target], properties: {name: {type: string}, target: {type: string}}}}
                  left_out: {type: array, items: {type: string}, description: A line for each special file or unreadable link.}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: createSymlink
      summary: Make a symbolic link, or replace one
      description: The target is stored as text. No peer ever follows it.
      tags: [writer]
      security: [{password: []}, {home: []}, {token: []}, {cookie: [], key: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, required: [path, target], properties: {path: {$ref: "#/components/schemas/Path"}, target: {type: string}}}}}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/find:
    get:
      operationId: find
      summary: Search the files and folders below a path that the caller may list
      tags: [reader]
      security: [{password: []}, {home: []}, {token: []}, {cookie: []}, {link: []}]
      parameters:
        - {$ref: "#/components/parameters/path"}
        - {name: name, in: query, schema: {type: string}, description: "A case-insensitive pattern with `*` and `?`."}
        - {name: min_size, in: query, schema: {$ref: "#/components/schemas/Count"}}
        - {name: max_size, in: query, schema: {$ref: "#/components/schemas/Count"}}
        - {name: after, in: query, schema: {$ref: "#/components/schemas/Time"}}
        - {name: before, in: query, schema: {$ref: "#/components/schemas/Time"}}
        - {name: tag, in: query, schema: {type: string}, description: "A property to match, as NAME or NAME=VALUE. The parameter may be repeated."}
      responses:
        "200":
          description: Up to 10,000 matches, sorted by path.
          content: {application/json: {schema: {$ref: "#/components/schemas/Searched"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/zip:
    get:
      operationId: getZip
      summary: Download a folder as an uncompressed zip
      tags: [reader]
      security: [{password: []}, {home: []}, {token: []}, {cookie: []}, {link: []}]
      parameters: [{$ref: "#/components/parameters/path"}]
      responses:
        "200":
          description: The zip, streamed. The download is aborted if reading a file fails.
          content: {application/zip: {}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/zip/contents:
    get:
      operationId: getZipContents
      summary: Count the files and bytes that a folder's zip would contain
      tags: [reader]
      security: [{password: []}, {home: []}, {token: []}, {cookie: []}, {link: []}]
      parameters: [{$ref: "#/components/parameters/path"}]
      responses:
        "200":
          description: The totals.
          content: {application/json: {schema: {$ref: "#/components/schemas/ZipContents"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/owners:
    get:
      operationId: listOwners
      summary: List the exposures that serve a path or are its direct children
      tags: [user]
      parameters: [{$ref: "#/components/parameters/path"}]
      responses:
        "200":
          description: The exposures, sorted by path and then by age.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Exposure"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/mounting:
    get:
      operationId: getMounting
      summary: Get instructions for mounting this peer
      tags: [user]
      parameters:
        - {name: system, in: query, required: true, schema: {enum: [linux, macos, windows]}}
      responses:
        "200":
          description: The steps, with the caller's user name and the request's host filled in.
          content: {application/json: {schema: {$ref: "#/components/schemas/Mounting"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/mounts:
    get:
      operationId: listMounts
      summary: List this peer's FUSE mounts
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      responses:
        "200":
          description: The mounts, including those that could not be restored.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Mount"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: mount
      summary: Mount the shared tree on the peer's machine, now and whenever the peer starts
      tags: [machine]
      security: [{home: []}, {cookie: [], key: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/NewMount"}}}
      responses:
        "200":
          description: The mount is usable.
          content: {application/json: {schema: {$ref: "#/components/schemas/Mount"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: unmount
      summary: Remove a mount that no program is using, and send its changes
      tags: [machine]
      security: [{home: []}, {cookie: [], key: []}]
      parameters: [{name: dir, in: query, required: true, schema: {type: string}, description: The mount point.}]
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/status:
    get:
      operationId: getStatus
      summary: Get this peer's status
      tags: [member]
      responses:
        "200":
          description: The status.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/tree:
    get:
      operationId: listExposures
      summary: List every exposure in the tree
      tags: [member]
      responses:
        "200":
          description: The exposures, sorted by path and then by age.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Exposure"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/peers:
    get:
      operationId: listPeers
      summary: List the VO's peers
      tags: [member]
      responses:
        "200":
          description: The peers, sorted by user.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Peer"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/overlay:
    get:
      operationId: getOverlay
      summary: List each peer's gossip neighbours
      description: Callers with `own` access may also call this.
      tags: [admin]
      responses:
        "200":
          description: This peer, followed by the peers that answer within 8 s. At most 128 are asked.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/PeerLinks"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/users:
    get:
      operationId: listUsers
      summary: List the users
      tags: [member]
      responses:
        "200":
          description: The users.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/User"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/claims:
    get:
      operationId: listClaims
      summary: List the claims and their holders
      tags: [member]
      responses:
        "200":
          description: The claims, sorted by path.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Claim"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/acl:
    get:
      operationId: listAcl
      summary: List the ACL entries that apply to a path
      tags: [member]
      parameters: [{$ref: "#/components/parameters/path"}]
      responses:
        "200":
          description: The entries, from the root down to the path.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/AclEntry"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/why:
    get:
      operationId: explainRights
      summary: Explain why each right is granted or denied at a path
      tags: [member]
      parameters:
        - {$ref: "#/components/parameters/path"}
        - {name: user, in: query, schema: {$ref: "#/components/schemas/Name"}, description: "By default, the caller."}
        - {name: at, in: query, schema: {$ref: "#/components/schemas/Time"}, description: "By default, now."}
      responses:
        "200":
          description: The decisions.
          content: {application/json: {schema: {$ref: "#/components/schemas/Why"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/policies:
    get:
      operationId: listPolicies
      summary: List the XACML policies
      tags: [member]
      responses:
        "200":
          description: The default policy, then the custom policies, then one policy for each ACL entry.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/PolicyInfo"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/policies/{name}:
    get:
      operationId: getPolicy
      summary: Get a policy's XML
      tags: [member]
      parameters:
        - {name: name, in: path, required: true, schema: {type: string}}
      responses:
        "200":
          description: The policy.
          content: {application/json: {schema: {$ref: "#/components/schemas/Policy"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/passwords:
    get:
      operationId: listPasswords
      summary: List the caller's device passwords
      tags: [member]
      responses:
        "200":
          description: The names of the device passwords. The passwords themselves are never returned.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Device"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/locks:
    get:
      operationId: listLocks
      summary: List the WebDAV locks on, over and below a path
      description: It lists those on the caller's own exposures, and those where the caller has the right `a`.
      tags: [member]
      parameters: [{$ref: "#/components/parameters/path"}]
      responses:
        "200":
          description: Up to 10,000 locks, sorted by path.
          content:
            application/json:
              schema:
                type: object
                required: [locks, gaps]
                properties:
                  locks: {type: array, items: {$ref: "#/components/schemas/Lock"}}
                  gaps: {type: array, items: {type: string}, description: The reason for each exposure whose locks may be missing.}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: liftLocks
      summary: End the locks that cover a path, whoever holds them
      description: The caller must own the exposure, or have the right `a` where the lock was taken.
      tags: [member]
      parameters: [{$ref: "#/components/parameters/path"}]
      responses:
        "200":
          description: The locks that have ended. If there were none, the status is 404.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Lock"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/credentials:
    get:
      operationId: listCredentials
      summary: List everything with which someone can act as a user
      description: Only that user and admins can do this. Every peer is asked for the tokens, links and browser sessions that it holds. The change `end_credentials` ends them.
      tags: [member]
      parameters:
        - {name: user, in: query, schema: {$ref: "#/components/schemas/Name"}, description: "By default, the caller."}
      responses:
        "200":
          description: Sorted by kind. No secret is returned.
          content: {application/json: {schema: {$ref: "#/components/schemas/Credentials"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/changes:
    post:
      operationId: change
      summary: Change membership or policy
      description: The authority must be reachable. The schema of each kind of change says who may make it.
      tags: [member]
      parameters:
        - {name: force, in: query, schema: {type: boolean, default: false}, description: "Removes a user or a peer even if a pool needs it. Otherwise that is refused with `conflict`."}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Change"}}}
      responses:
        "200":
          description: The change is durable, and in force at this peer.
          content: {application/json: {schema: {$ref: "#/components/schemas/Outcome"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/audit:
    get:
      operationId: readAudit
      summary: Read a page of a peer's audit log
      description: The authority logs changes, a file's owner logs writes, and a refusal is logged by the peer that made it and by the client's peer.
      tags: [admin]
      parameters:
        - {name: peer, in: query, schema: {$ref: "#/components/schemas/PeerId"}, description: "By default, the peer that hosts the authority."}
        - {name: topic, in: query, schema: {enum: [changes, writes, refusals], default: changes}}
        - {name: before, in: query, schema: {$ref: "#/components/schemas/Time"}, description: "The value of `next` from the previous page."}
      responses:
        "200":
          description: Up to 100 events, newest first.
          content: {application/json: {schema: {$ref: "#/components/schemas/AuditPage"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/tokens:
    get:
      operationId: listTokens
      summary: List the caller's bearer tokens at this peer
      tags: [member]
      responses:
        "200":
          description: Sorted by expiry, soonest first.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/TokenInfo"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: createToken
      summary: Create a bearer token that is valid only at this peer
      tags: [member]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/NewToken"}}}
      responses:
        "200":
          description: The token. It cannot be retrieved again.
          content: {application/json: {schema: {$ref: "#/components/schemas/MadeToken"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: revokeToken
      summary: Revoke one of the caller's tokens
      tags: [member]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/NamedToken"}}}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/links:
    get:
      operationId: listLinks
      summary: List the caller's links at this peer
      description: A caller with `own` access sees every user's links.
      tags: [member]
      responses:
        "200":
          description: Sorted by expiry, soonest first.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/TokenInfo"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: createLink
      summary: Create a link with which anyone can read a file or folder
      description: The caller needs the right `r` at the path.
      tags: [member]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/NewLink"}}}
      responses:
        "200":
          description: The link. It cannot be retrieved again.
          content: {application/json: {schema: {$ref: "#/components/schemas/MadeLink"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: revokeLink
      summary: Revoke one of the caller's links
      description: A caller with `own` access can revoke any user's link.
      tags: [member]
      parameters:
        - {name: id, in: query, required: true, schema: {$ref: "#/components/schemas/Id"}}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/exposures:
    post:
      operationId: expose
      summary: Expose a local file or folder at a path in the shared tree
      tags: [machine]
      security: [{home: []}, {cookie: [], key: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/NewExposure"}}}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: unexpose
      summary: Remove this peer's exposures at and below a path
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      parameters: [{$ref: "#/components/parameters/path"}]
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/offers:
    get:
      operationId: listOffers
      summary: List the space that members lend to pools
      tags: [member]
      responses:
        "200":
          description: The offers, as last received by gossip.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Offer"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: offer
      summary: Offer a local folder to pools, or change an existing offer
      tags: [machine]
      security: [{home: []}, {cookie: [], key: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/NewOffer"}}}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: withdrawOffer
      summary: Withdraw an offer, once the pools that use it have moved their shards away
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      parameters:
        - {name: local, in: query, required: true, schema: {type: string}}
        - {name: now, in: query, schema: {type: boolean, default: false}, description: Delete the shards at once instead of waiting for them to be moved.}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/pools:
    get:
      operationId: listPools
      summary: List the pools
      tags: [member]
      responses:
        "200":
          description: One exposure for each pool. Its peer is the pool's keeper.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Exposure"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: createPool
      summary: Create a pool, with this peer as its keeper
      tags: [machine]
      security: [{home: []}, {cookie: [], key: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/NewPool"}}}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: removePool
      summary: Remove an empty pool
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      parameters:
        - {$ref: "#/components/parameters/path"}
        - {name: force, in: query, schema: {type: boolean, default: false}, description: "Only delete this peer's copy of the pool's key, even if the pool is not empty."}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/pools/status:
    get:
      operationId: getPoolStatus
      summary: Get the status of a pool that the caller may list or administer
      tags: [member]
      parameters: [{$ref: "#/components/parameters/path"}]
      responses:
        "200":
          description: The status, from the keeper, or from a standby if the keeper is unreachable.
          content: {application/json: {schema: {$ref: "#/components/schemas/PoolStatus"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/pools/orders:
    post:
      operationId: orderPool
      summary: Run an admin command on a pool, as `vofs pool` does
      tags: [machine]
      security: [{home: []}, {cookie: [], key: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/PoolOrder"}}}
      responses:
        "200":
          description: The command has finished. It continues if the caller disconnects.
          content: {application/json: {schema: {$ref: "#/components/schemas/Obeyed"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/folders:
    get:
      operationId: listLocalFolders
      summary: List the subfolders of a folder on the peer's machine
      tags: [machine]
      security: [{home: []}, {cookie: [], key: []}]
      parameters:
        - {name: local, in: query, schema: {type: string}, description: "By default, the home directory of the account that runs the peer."}
      responses:
        "200":
          description: Up to 2,000 folders. Names that start with a dot are omitted.
          content: {application/json: {schema: {$ref: "#/components/schemas/LocalFolder"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/neighbours:
    get:
      operationId: listNeighbours
      summary: List the peers that this one gossips with
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      responses:
        "200":
          description: The neighbours.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Neighbour"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: addNeighbour
      summary: Add a neighbour manually
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, required: [peer], properties: {peer: {$ref: "#/components/schemas/PeerName"}}}}}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: removeNeighbour
      summary: Remove a neighbour
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      parameters:
        - {name: peer, in: query, required: true, schema: {$ref: "#/components/schemas/PeerName"}}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/doctor:
    get:
      operationId: examine
      summary: Check reachability, the clock, the certificates and the disks
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      responses:
        "200":
          description: The findings.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Finding"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/backup:
    get:
      operationId: getBackup
      summary: Back up this peer's keys and database, and the authority's secrets if this peer hosts it
      tags: [home]
      security: [{home: []}]
      responses:
        "200":
          description: A file for `vofs restore`. It contains private keys.
          content: {application/octet-stream: {}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/cache:
    get:
      operationId: getCache
      summary: Get the status of the cache, the pins and the write queue
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      responses:
        "200":
          description: The status.
          content: {application/json: {schema: {$ref: "#/components/schemas/Cache"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: clearCache
      summary: Remove everything from the cache that is not pinned or queued
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/pins:
    post:
      operationId: pin
      summary: Pin a folder, so that all of it is cached, kept up to date and never evicted
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, required: [path], properties: {path: {$ref: "#/components/schemas/Path"}}}}}
      responses:
        "200":
          description: The folder has been downloaded. The download continues if the caller disconnects.
          content: {application/json: {schema: {$ref: "#/components/schemas/Progress"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: unpin
      summary: Unpin a folder, so that it can be evicted again
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      parameters: [{$ref: "#/components/parameters/path"}]
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/offline:
    post:
      operationId: goOffline
      summary: Turn on offline mode, which reads from the cache and queues all writes
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: goOnline
      summary: Turn off offline mode
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/sync:
    post:
      operationId: sync
      summary: Send the queued writes now, and retry refused ones
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      responses:
        "200":
          description: The writes that are still queued after one round.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Queued"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/conflicts:
    get:
      operationId: listConflicts
      summary: List conflicts and refused writes
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      responses:
        "200":
          description: Conflicts that involve this peer's writes or its exposures, oldest first, followed by the refused writes.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Loser"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: settleConflict
      summary: Resolve a conflict by keeping one version or both
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Choice"}}}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: forgetConflicts
      summary: Clear the list of conflicts, or discard one queued write
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      parameters:
        - {name: id, in: query, schema: {$ref: "#/components/schemas/Id"}, description: "The queued write to discard, with its contents. If omitted, the list is cleared and no file is deleted."}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/conflicts/versions:
    get:
      operationId: getVersions
      summary: Get the metadata of both versions in a conflict
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      parameters:
        - {$ref: "#/components/parameters/path"}
        - {name: kept_as, in: query, schema: {$ref: "#/components/schemas/Path"}}
      responses:
        "200":
          description: The two versions. A version that no longer exists is null.
          content: {application/json: {schema: {$ref: "#/components/schemas/Versions"}}}
        default: {$ref: "#/components/responses/Error"}

components:
  securitySchemes:
    password: {type: http, scheme: basic, description: A user's name and password.}
    home: {type: http, scheme: bearer, description: "The `secret` in the home's control.json, which changes at each start. It acts as the peer's own user."}
    token: {type: http, scheme: bearer, description: A token from createToken.}
    cookie: {type: apiKey, in: cookie, name: __Host-vofs-PEER, description: The session cookie from signIn. PEER is the first 8 digits of the peer's id. The cookie is ignored on cross-origin requests.}
    key: {type: apiKey, in: header, name: x-vofs-key, description: "The session key from signIn. Without it, the cookie can only read files."}
    link: {type: apiKey, in: query, name: link, description: The secret in a URL from createLink. It works only with GET and HEAD.}

  parameters:
    path: {name: path, in: query, required: true, schema: {$ref: "#/components/schemas/Path"}}

  responses:
    Done:
      description: The operation succeeded.
      content: {application/json: {schema: {type: object, required: [notes], properties: {notes: {$ref: "#/components/schemas/Notes"}}}}}
    Error:
      description: |
        An error. The status depends on `kind`, or is 422 for JSON of the wrong shape. A 429 or 503 includes `Retry-After`.
      content:
        application/json: {schema: {$ref: "#/components/schemas/Error"}}

  schemas:
    Path: {type: string, pattern: "^[/@]", description: "A path in the shared tree. A request may write `@` for the root.", examples: [/vo/se/kth]}
    Name: {type: string, minLength: 1, maxLength: 64, description: "A user or role name, made of letters, digits and `._-@+`. It is converted to lower case."}
    Names: {type: array, items: {$ref: "#/components/schemas/Name"}}
    Id: {type: string, pattern: "^[0-9a-f]{16}$"}
    PeerId: {type: string, pattern: "^[0-9a-f]{32}$"}
    PeerName: {type: string, description: "A peer's id or a prefix of at least 4 digits, the name of a user who has one peer, or HOST:PORT."}
    Addresses: {type: array, items: {type: string}, description: Each is HOST:PORT.}
    Time: {type: string, format: date-time}
    Ttl: {type: string, description: A lifetime of more than 0 s and at most 366 days., examples: [90m, 7d, PT24H]}
    Count: {type: integer, minimum: 0}
    Notes: {type: array, items: {type: string}, description: "Messages for the user, such as warnings about effects that they may not have intended."}
    Rights:
      type: string
      pattern: ^([rlwidav]+|none|read|write|all)$
      description: The letters stand for read, list, write, insert, delete, administer and reserve. Responses use only letters or `none`.
    Grant: {type: string, description: "Rights. `v(...)` contains the rights that a user gets in a folder that they reserve.", examples: [rwid, lv(rwid)]}
    Who: {type: string, description: "A role, or `user:NAME`."}
    Error:
      type: object
      required: [kind, message]
      properties:
        kind:
          oneOf:
            - {const: invalid, title: "400"}
            - {const: unauthenticated, title: "401"}
            - {const: denied, title: "403"}
            - {const: not_found, title: "404"}
            - {const: unsuitable, title: "405"}
            - {const: conflict, title: "409"}
            - {const: precondition, title: "412"}
            - {const: too_large, title: "413"}
            - {const: unsupported_body, title: "415"}
            - {const: locked, title: "423"}
            - {const: throttled, title: "429"}
            - {const: internal, title: "500"}
            - {const: other_server, title: "502"}
            - {const: unavailable, title: "503"}
            - {const: full, title: "507"}
        cause:
          type: string
          description: |
            Tells apart failures that have the same `kind`. Many errors have none. Later versions may add
            values, so treat one that you do not know as absent.
          examples:
            [name_too_long, read_only, already_exists, is_folder, not_folder, no_parent, name_taken, not_empty,
             busy, cross_device, address_in_use, would_replace, over_quota, io, protocol, overloaded,
             changed_while_read, untrusted, other]
        message: {type: string, description: "What failed, and what to do next."}
    Failing:
      type: object
      required: [status, cause]
      properties:
        status: {const: failing}
        cause: {enum: [removed, policy, certificate, database]}

    # Sessions, tokens and links
    SignIn:
      oneOf:
        - {type: object, required: [user, password], properties: {user: {type: string}, password: {type: string}}}
        - {type: object, required: [ticket], properties: {ticket: {type: string}}}
    Session:
      type: object
      required: [user, roles, manages, admin, own, may_expose, peer_user]
      properties:
        user: {$ref: "#/components/schemas/Name"}
        roles: {$ref: "#/components/schemas/Names", description: "The user's current roles, including `member`."}
        manages: {type: boolean, description: False if the user signed in with a device password.}
        admin: {type: boolean}
        own: {type: boolean, description: "The session may call operations tagged `own`."}
        may_expose: {type: boolean, description: "The session may call operations tagged `machine`."}
        peer_user: {$ref: "#/components/schemas/Name"}
    NewToken:
      type: object
      additionalProperties: false
      properties:
        path: {oneOf: [{$ref: "#/components/schemas/Path"}, {type: "null"}], description: "By default, the root."}
        rights: {oneOf: [{$ref: "#/components/schemas/Rights"}, {type: "null"}], description: "By default, all of the caller's rights."}
        ttl: {oneOf: [{$ref: "#/components/schemas/Ttl"}, {type: "null"}], description: "By default, an hour."}
    NewLink:
      type: object
      required: [path]
      additionalProperties: false
      properties:
        path: {$ref: "#/components/schemas/Path"}
        ttl: {oneOf: [{$ref: "#/components/schemas/Ttl"}, {type: "null"}], description: "By default, 7 days."}
    NamedToken:
      type: object
      required: [token]
      properties:
        token: {type: string, description: "A token's id, or the token itself."}
    TokenInfo:
      type: object
      required: [id, user, path, rights, expires]
      properties:
        id: {$ref: "#/components/schemas/Id"}
        user: {$ref: "#/components/schemas/Name"}
        path: {$ref: "#/components/schemas/Path"}
        rights: {$ref: "#/components/schemas/Rights"}
        expires: {$ref: "#/components/schemas/Time"}
    MadeToken:
      type: object
      allOf: [{$ref: "#/components/schemas/TokenInfo"}]
      required: [token]
      properties:
        token: {type: string}
    MadeLink:
      type: object
      allOf: [{$ref: "#/components/schemas/TokenInfo"}]
      required: [url, notes]
      properties:
        url: {type: string}
        notes: {$ref: "#/components/schemas/Notes"}
        address_warning: {type: string, description: "The one of the notes that does not apply if the link is given another address."}

    # Files
    File:
      description: A file or folder. `cached`, `pinned` and `waiting` are always false if the caller uses a token or link, and in getVersions.
      type: object
      required: [name, kind, size, modified, etag, executable, cached, pinned, waiting]
      properties:
        name: {type: string}
        kind: {enum: [file, folder]}
        size: {type: [integer, "null"], minimum: 0, description: "Null for a folder, or if the owner has not reported the size."}
        modified: {oneOf: [{$ref: "#/components/schemas/Time"}, {type: "null"}], description: Null for a virtual directory.}
        etag: {type: [string, "null"], description: "The HTTP ETag, without the quotes."}
        executable: {type: boolean}
        cached: {type: boolean, description: "This peer has a complete copy of this version, or of the folder's listing."}
        pinned: {type: boolean}
        waiting: {type: boolean, description: A write at or below this path is queued.}
    Listing:
      type: object
      allOf: [{$ref: "#/components/schemas/File"}]
      required: [path, rights, entries]
      properties:
        path: {$ref: "#/components/schemas/Path"}
        rights: {$ref: "#/components/schemas/Rights", description: The caller's rights at the path.}
        entries: {type: array, items: {$ref: "#/components/schemas/File"}, description: "The folder's entries, unsorted."}
    Searched:
      type: object
      required: [found, gaps]
      properties:
        found: {type: array, items: {allOf: [{$ref: "#/components/schemas/File"}], required: [path], properties: {path: {$ref: "#/components/schemas/Path"}}}}
        gaps: {type: array, items: {type: string}, description: The reasons why the results are incomplete. Empty if they are complete.}
    Checksum:
      type: object
      required: [blake3, size]
      properties:
        blake3: {type: string, pattern: "^[0-9a-f]{64}$"}
        size: {$ref: "#/components/schemas/Count"}
    ZipContents:
      type: object
      required: [files, bytes, left_out]
      properties:
        files: {$ref: "#/components/schemas/Count"}
        bytes: {$ref: "#/components/schemas/Count"}
        left_out: {$ref: "#/components/schemas/Count", description: The number of files and folders that the caller may list but not read.}
    Mounting:
      type: object
      required: [needs_ca, steps]
      properties:
        needs_ca: {type: boolean, description: The user must first save /.vofs/ca.pem as vofs-ca.pem.}
        steps: {type: array, items: {$ref: "#/components/schemas/Step"}}
    Step:
      type: object
      required: [text, command]
      properties:
        text: {type: string}
        command: {type: [string, "null"]}

    # Offers and pools
    Size: {type: string, description: "A size in bytes. Suffixes are binary, so K is 1,024.", examples: [512K, 50G]}
    Period: {type: string, description: A duration. Responses use ISO 8601., examples: [90m, 7d, PT24H]}
    Level: {type: string, examples: [single, "stripe:4", "mirror:2", "stripe:2,mirror:2", "ec:4+2"]}
    NewOffer:
      type: object
      required: [local, size]
      additionalProperties: false
      properties:
        local: {type: string, description: An absolute path on the peer's machine.}
        size: {$ref: "#/components/schemas/Size"}
        to: {$ref: "#/components/schemas/Names", description: "By default, `member`."}
    Offer:
      type: object
      required: [id, peer, user, size, free, to, withdrawn, open]
      properties:
        id: {$ref: "#/components/schemas/Id"}
        peer: {$ref: "#/components/schemas/PeerId"}
        user: {$ref: "#/components/schemas/Name"}
        size: {$ref: "#/components/schemas/Count"}
        free: {$ref: "#/components/schemas/Count"}
        to: {$ref: "#/components/schemas/Names", description: The roles that may use the offer. Empty for a keeper's own folder that was added as a branch.}
        withdrawn: {type: boolean}
        open: {type: boolean, description: This peer's user may store data in the offer.}
        local: {type: string, description: "The path on the peer's machine. Returned only to a caller with `own` access."}
    NamedBranch:
      type: object
      required: [name]
      additionalProperties: false
      properties:
        name: {type: string, description: "An offer's id or a prefix of it, a user, a peer, a folder's absolute path, or an s3:// URL."}
        key_id: {type: [string, "null"], description: A bucket's access key id.}
        secret: {type: [string, "null"], description: A bucket's secret key. It is never returned.}
    NewLayout:
      description: Omitted fields are copied from the rule being replaced, or else from the pool's default rule. A new pool needs a level.
      type: object
      additionalProperties: false
      properties:
        level: {oneOf: [{$ref: "#/components/schemas/Level"}, {type: "null"}]}
        stripe_size: {oneOf: [{$ref: "#/components/schemas/Size"}, {type: "null"}]}
        compress: {type: [boolean, "null"]}
        parity_on: {type: array, items: {type: string}, description: "The branches that should hold parity, by number or name."}
    Care:
      type: object
      properties:
        grace: {oneOf: [{$ref: "#/components/schemas/Period"}, {type: "null"}], description: How long a branch may be unreachable before its shards are rebuilt elsewhere.}
        audit_every: {oneOf: [{$ref: "#/components/schemas/Period"}, {type: "null"}]}
        rate: {oneOf: [{$ref: "#/components/schemas/Size"}, {type: "null"}], description: "The most bytes per second for audits, and separately for repairs."}
    Selector:
      description: The files that a rule applies to. Both size bounds are inclusive.
      type: object
      properties:
        name: {type: [string, "null"]}
        min_size: {type: [integer, "null"], minimum: 0}
        max_size: {type: [integer, "null"], minimum: 0}
    NewPool:
      type: object
      required: [path, layout]
      additionalProperties: false
      properties:
        path: {$ref: "#/components/schemas/Path"}
        layout: {$ref: "#/components/schemas/NewLayout"}
        branches: {type: array, items: {$ref: "#/components/schemas/NamedBranch"}, description: "By default, every offer that is open to the user, including later ones."}
        care: {$ref: "#/components/schemas/Care"}
    PoolOrder:
      description: An admin command for a pool. A `rule` command without a layout removes that rule.
      type: object
      required: [path]
      properties:
        path: {$ref: "#/components/schemas/Path"}
      oneOf:
        - {required: [order, files], properties: {order: {const: rule}, files: {$ref: "#/components/schemas/Selector"}, layout: {oneOf: [{$ref: "#/components/schemas/NewLayout"}, {type: "null"}]}}}
        - {required: [order, care], properties: {order: {const: set}, care: {$ref: "#/components/schemas/Care"}}}
        - {required: [order, branch], properties: {order: {const: add}, branch: {$ref: "#/components/schemas/NamedBranch"}}}
        - {required: [order, branch], properties: {order: {const: drain}, branch: {type: string}}}
        - {required: [order], properties: {order: {const: audit}}}
        - {required: [order], properties: {order: {const: repair}}}
        - {required: [order, peer], properties: {order: {const: standby}, peer: {$ref: "#/components/schemas/PeerName"}, remove: {type: boolean}}}
        - {required: [order], properties: {order: {const: accept}}}
        - {required: [order], properties: {order: {const: promote}, force: {type: boolean}}}
        - {required: [order], properties: {order: {const: recover}, force: {type: boolean}}}
    Obeyed:
      type: object
      required: [notes]
      properties:
        notes: {$ref: "#/components/schemas/Notes"}
        audited:
          type: object
          required: [files, bytes, damaged_shards, unchecked_shards]
          properties: {files: {$ref: "#/components/schemas/Count"}, bytes: {$ref: "#/components/schemas/Count"}, damaged_shards: {$ref: "#/components/schemas/Count"}, unchecked_shards: {$ref: "#/components/schemas/Count"}}
    Keeper:
      type: object
      required: [peer, user]
      properties: {peer: {$ref: "#/components/schemas/PeerId"}, user: {type: string}}
    Rule:
      type: object
      allOf: [{$ref: "#/components/schemas/Selector"}]
      required: [level, unit, compress]
      properties:
        level: {$ref: "#/components/schemas/Level"}
        unit: {$ref: "#/components/schemas/Count", description: "The stripe size, as the bytes of one stripe that go to one branch."}
        compress: {type: boolean}
        parity_on: {type: array, items: {$ref: "#/components/schemas/Count"}}
    Branch:
      type: object
      required: [number, name, offer, state, problem, stored_bytes, free_bytes, latency_ms]
      properties:
        number: {$ref: "#/components/schemas/Count"}
        name: {type: string}
        offer: {oneOf: [{$ref: "#/components/schemas/Id"}, {type: "null"}], description: Null for a bucket.}
        state: {enum: [active, lost, draining, emptied]}
        problem: {type: [string, "null"], description: Why the branch is unreachable.}
        stored_bytes: {$ref: "#/components/schemas/Count", description: The size before compression.}
        free_bytes: {type: [integer, "null"], minimum: 0}
        latency_ms: {type: [integer, "null"], minimum: 0, description: A moving average of the time to read 1 MiB.}
    Job:
      type: object
      required: [kind, files, files_total, bytes]
      properties:
        kind: {enum: [audit, repair, migration]}
        files: {$ref: "#/components/schemas/Count"}
        files_total: {$ref: "#/components/schemas/Count"}
        bytes: {$ref: "#/components/schemas/Count"}
    PoolStatus:
      type: object
      allOf: [{$ref: "#/components/schemas/Care"}]
      required: [path, keeper, standbys, invited, from_keeper, files, bytes, free_bytes, at_risk, unreadable, at_risk_paths, to_migrate, jobs, obstacle, last_audit, grace, audit_every, rate, rules, branches]
      properties:
        path: {$ref: "#/components/schemas/Path"}
        keeper: {$ref: "#/components/schemas/Keeper"}
        standbys: {type: array, items: {$ref: "#/components/schemas/Keeper"}}
        invited: {type: array, items: {$ref: "#/components/schemas/Keeper"}, description: Peers that were invited to be standbys and have not accepted yet.}
        from_keeper: {type: boolean, description: "False if the status comes from a standby, which cannot report jobs."}
        files: {$ref: "#/components/schemas/Count"}
        bytes: {$ref: "#/components/schemas/Count"}
        free_bytes: {$ref: "#/components/schemas/Count", description: An estimate of how much more data fits under the default rule.}
        at_risk: {$ref: "#/components/schemas/Count", description: The number of files with a damaged or unreachable shard.}
        unreadable: {$ref: "#/components/schemas/Count", description: The number of files at risk that have too few shards left to be read.}
        at_risk_paths: {type: array, items: {$ref: "#/components/schemas/Path"}, description: Up to 20 of the files at risk that the caller may list.}
        to_migrate: {$ref: "#/components/schemas/Count"}
        jobs: {type: array, items: {$ref: "#/components/schemas/Job"}}
        obstacle: {type: [string, "null"], description: Why repairs cannot finish.}
        last_audit: {oneOf: [{$ref: "#/components/schemas/Time"}, {type: "null"}]}
        rules: {type: array, items: {$ref: "#/components/schemas/Rule"}, description: The first rule that matches a file applies. The last is the default rule.}
        branches: {type: array, items: {$ref: "#/components/schemas/Branch"}}

    # Exposures and peers
    NewExposure:
      type: object
      required: [local, path]
      additionalProperties: false
      properties:
        local: {type: string, description: An absolute path on the peer's machine.}
        path: {$ref: "#/components/schemas/Path"}
        read_only: {type: boolean, default: false}
    Exposure:
      type: object
      required: [path, kind, owner, peer, online, read_only, state, stamp, pool]
      properties:
        path: {$ref: "#/components/schemas/Path"}
        kind: {enum: [file, folder]}
        owner: {$ref: "#/components/schemas/Name"}
        peer: {$ref: "#/components/schemas/PeerId"}
        online: {type: boolean}
        read_only: {type: boolean}
        state: {enum: [shared, private, refused], description: "A `private` exposure has no claim. A `refused` one is excluded by another user's claim, and appears only in getStatus."}
        stamp: {$ref: "#/components/schemas/Count", description: Orders exposures at the same path. A later exposure has a greater stamp.}
        local: {type: string, description: "The path on the peer's machine. Returned only to a caller with `own` access."}
        pool: {type: boolean, description: "The exposure is a pool, and `peer` is its keeper."}
    LocalFolder:
      type: object
      required: [local, parent, folders]
      properties:
        local: {type: string}
        parent: {type: [string, "null"]}
        folders: {type: array, items: {type: string}, description: Absolute paths.}
    Peer:
      type: object
      required: [id, user, addresses, version, free_bytes, last_seen, online, authority, this_peer]
      properties:
        id: {$ref: "#/components/schemas/PeerId"}
        user: {$ref: "#/components/schemas/Name"}
        addresses: {$ref: "#/components/schemas/Addresses"}
        version: {type: [string, "null"]}
        free_bytes: {type: [integer, "null"], minimum: 0}
        last_seen: {oneOf: [{$ref: "#/components/schemas/Time"}, {type: "null"}]}
        online: {type: boolean, description: "The peer has just answered, or is a connected neighbour."}
        authority: {type: boolean}
        this_peer: {type: boolean}
    Neighbour:
      type: object
      required: [id, user, addresses, by_hand, online]
      properties:
        id: {$ref: "#/components/schemas/PeerId"}
        user: {oneOf: [{$ref: "#/components/schemas/Name"}, {type: "null"}]}
        addresses: {$ref: "#/components/schemas/Addresses"}
        by_hand: {type: boolean}
        online: {type: boolean}
    PeerLinks:
      type: object
      required: [peer, neighbours]
      properties:
        peer: {$ref: "#/components/schemas/PeerId"}
        neighbours: {type: array, items: {$ref: "#/components/schemas/PeerId"}}
    Status:
      type: object
      required: [version, user, peer, url, addresses, hosts_authority, authority_online, certificate_expires,
        own_certificate, peers, neighbours, exposures, gossip, workers, warnings, offline, queue]
      properties:
        version: {type: string}
        user: {$ref: "#/components/schemas/Name", description: The user who runs this peer.}
        peer: {$ref: "#/components/schemas/PeerId"}
        url: {type: string}
        addresses: {$ref: "#/components/schemas/Addresses"}
        hosts_authority: {type: boolean}
        authority_online: {type: boolean}
        certificate_expires: {$ref: "#/components/schemas/Time"}
        own_certificate: {type: boolean, description: The peer presents the certificate from --tls-cert to clients.}
        peers: {$ref: "#/components/schemas/Count"}
        neighbours: {$ref: "#/components/schemas/Count"}
        exposures: {type: array, items: {$ref: "#/components/schemas/Exposure"}, description: This peer's exposures.}
        gossip: {$ref: "#/components/schemas/Gossip"}
        warnings: {type: array, items: {type: string}, description: "What the peer's user should look into, such as a denial on a path that was renamed on the disk. Empty unless the caller has `own` access."}
        workers: {type: array, items: {$ref: "#/components/schemas/Worker"}, description: "Background jobs. Empty unless the caller has `own` access."}
        offline: {type: boolean, description: Offline mode is on.}
        queue: {type: array, items: {$ref: "#/components/schemas/Queued"}, description: "The caller's queued writes, or every user's if the caller has `own` access."}
        mounts: {type: array, items: {$ref: "#/components/schemas/Mount"}, description: "Empty unless the caller has `own` access."}
        conflicts: {$ref: "#/components/schemas/Count", description: "The unresolved conflicts that this peer's writes have met. Zero unless the caller has `own` access."}
    NewMount:
      type: object
      required: [dir]
      properties:
        dir: {type: string, description: The absolute path of an empty or missing folder.}
        path: {oneOf: [{$ref: "#/components/schemas/Path"}, {type: "null"}], description: "The folder to show. The default is the whole tree, or nothing if there are `maps`."}
        maps:
          type: array
          items:
            type: object
            required: [at, path]
            properties:
              at: {$ref: "#/components/schemas/Path", description: A path from the top of the mount.}
              path: {$ref: "#/components/schemas/Path", description: What is shown there.}
        sync: {type: boolean, description: Each close waits for the owner.}
        read_only: {type: boolean}
    Mount:
      type: object
      allOf: [{$ref: "#/components/schemas/NewMount"}]
      required: [problem]
      properties:
        problem: {type: [string, "null"], description: Why the folder is not mounted now.}
    Worker:
      type: object
      required: [name, error]
      properties:
        name: {type: string}
        error: {type: [string, "null"], description: Why the job's last run failed.}
    Gossip:
      description: Counters since the peer started. `replayed` also grows in a healthy VO, because gossip delivers messages more than once.
      type: object
      required: [forged, replayed, oversized, malformed, newer_version, unadmitted, overflowed, throttled, damaged,
        published, applied, snapshots, merges, requires_sent, frames_sent, bytes_sent, frames_received, bytes_received]
      properties:
        forged: {$ref: "#/components/schemas/Count"}
        replayed: {$ref: "#/components/schemas/Count"}
        oversized: {$ref: "#/components/schemas/Count"}
        malformed: {$ref: "#/components/schemas/Count"}
        newer_version: {$ref: "#/components/schemas/Count"}
        unadmitted: {$ref: "#/components/schemas/Count"}
        overflowed: {$ref: "#/components/schemas/Count"}
        throttled: {$ref: "#/components/schemas/Count"}
        damaged: {$ref: "#/components/schemas/Count"}
        published: {$ref: "#/components/schemas/Count"}
        applied: {$ref: "#/components/schemas/Count"}
        snapshots: {$ref: "#/components/schemas/Count"}
        merges: {$ref: "#/components/schemas/Count"}
        requires_sent: {$ref: "#/components/schemas/Count"}
        frames_sent: {$ref: "#/components/schemas/Count"}
        bytes_sent: {$ref: "#/components/schemas/Count"}
        frames_received: {$ref: "#/components/schemas/Count"}
        bytes_received: {$ref: "#/components/schemas/Count"}
    Finding:
      type: object
      required: [check, verdict, detail]
      properties:
        check: {type: string}
        verdict: {enum: [ok, warning, problem]}
        detail: {type: string}

    # Members and policy
    User:
      type: object
      required: [name, roles, until, has_password, peers]
      properties:
        name: {$ref: "#/components/schemas/Name"}
        roles: {$ref: "#/components/schemas/Names", description: "The user's current roles, excluding `member`."}
        until: {type: object, additionalProperties: {$ref: "#/components/schemas/Time"}, description: The expiry time of each role that has one.}
        has_password: {type: boolean}
        peers: {type: array, items: {$ref: "#/components/schemas/PeerId"}}
    Device:
      type: object
      required: [id, name, created]
      properties:
        id: {$ref: "#/components/schemas/Id"}
        name: {type: string}
        created: {$ref: "#/components/schemas/Time"}
    Credentials:
      type: object
      required: [credentials, gaps]
      properties:
        credentials: {type: array, items: {$ref: "#/components/schemas/Credential"}}
        gaps: {type: array, items: {type: string}, description: A line for each peer whose credentials are not listed.}
    Credential:
      type: object
      required: [kind, id, about, peer, expires]
      properties:
        kind: {enum: [password, device, peer, invitation, token, link, browser, other]}
        id: {type: [string, "null"], description: Null for a browser session.}
        about: {type: string, description: "A name, a path or an address, cut to 100 characters."}
        peer: {oneOf: [{$ref: "#/components/schemas/PeerId"}, {type: "null"}], description: The only peer at which it is valid. Null means every peer.}
        expires: {oneOf: [{$ref: "#/components/schemas/Time"}, {type: "null"}]}
    Claim:
      type: object
      required: [id, path, holder, since]
      properties:
        id: {$ref: "#/components/schemas/Id"}
        path: {$ref: "#/components/schemas/Path"}
        holder: {$ref: "#/components/schemas/Name"}
        since: {$ref: "#/components/schemas/Time"}
    AclEntry:
      type: object
      required: [folder, who, rights, negative, scope, by]
      properties:
        folder: {$ref: "#/components/schemas/Path"}
        who: {$ref: "#/components/schemas/Who"}
        rights: {$ref: "#/components/schemas/Grant"}
        negative: {type: boolean}
        scope: {$ref: "#/components/schemas/Scope"}
        by: {$ref: "#/components/schemas/Name", description: "The user who set the entry, or reserved its folder."}
        window: {$ref: "#/components/schemas/Window"}
        reserved_at: {$ref: "#/components/schemas/Name", description: "For an entry in a reserved folder, the user whose peer stores that folder. The entry is removed with the folder."}
        only_on: {$ref: "#/components/schemas/Name", description: Limits the entry to this user's exposures.}
    Scope:
      description: An `admin` entry applies to exposures under any claim. Any other applies only under the given claim.
      oneOf:
        - {const: admin}
        - {type: object, required: [claim], properties: {claim: {$ref: "#/components/schemas/Id"}}}
    Window:
      description: All the given conditions must hold. A time range that crosses midnight counts as part of the day on which it opens.
      type: object
      required: [zone]
      additionalProperties: false
      properties:
        zone: {type: string, description: "A time zone, as an IANA name or a POSIX TZ rule."}
        time: {type: [array, "null"], items: {type: string}, minItems: 2, maxItems: 2, description: "The opening and closing times, as HH:MM[:SS]."}
        date: {type: [array, "null"], items: {type: string, format: date}, minItems: 2, maxItems: 2, description: The first and last day.}
        days: {type: [string, "null"], examples: [mon-fri, "sat,sun"]}
    Why:
      type: object
      required: [path, user, roles, at, owner, rights]
      properties:
        path: {$ref: "#/components/schemas/Path"}
        user: {$ref: "#/components/schemas/Name"}
        roles: {$ref: "#/components/schemas/Names", description: "The user's current roles, excluding `member`."}
        at: {$ref: "#/components/schemas/Time"}
        owner: {oneOf: [{$ref: "#/components/schemas/Name"}, {type: "null"}], description: Null in a virtual directory.}
        owners: {$ref: "#/components/schemas/Names", description: "The owners of all the exposures that decide, of which `owner` is the first."}
        rights: {type: array, items: {$ref: "#/components/schemas/Ruling"}}
    Attributes:
      type: object
      properties:
        mode: {type: [integer, "null"], description: "The permission bits, or null where there are none, as in a pool."}
        nanoseconds: {type: integer, description: The part of the modified time below a second.}
        xattrs:
          description: The extended attributes named `user.*`, each as its name and its value in Base64.
          type: array
          items: {type: array, items: {type: string}, minItems: 2, maxItems: 2}
        lacks_xattrs: {type: boolean, description: The extended attributes are too large to send.}
        has_acl: {type: boolean, description: "There is a POSIX ACL, which has no meaning on another machine."}
    Lock:
      type: object
      required: [path, holder, client, shared, deep, expires]
      properties:
        path: {$ref: "#/components/schemas/Path"}
        holder: {$ref: "#/components/schemas/Name"}
        client: {type: string, description: How the program that took the lock described itself.}
        shared: {type: boolean}
        deep: {type: boolean, description: The lock also covers everything below the path.}
        expires: {$ref: "#/components/schemas/Time"}
    Ruling:
      type: object
      required: [right, action, decision, reason]
      properties:
        right: {enum: [r, l, w, i, d, a, v]}
        action: {enum: [read, list, write, insert, delete, administer, reserve]}
        decision: {enum: [Permit, Deny, NotApplicable, Indeterminate, Error], description: Only Permit grants access.}
        reason: {type: string}
    PolicyInfo:
      type: object
      required: [name, kind, about]
      properties:
        name: {type: string}
        kind: {enum: [default, custom, acl]}
        about: {type: string}
    Policy:
      type: object
      required: [name, xml]
      properties:
        name: {type: string}
        xml: {type: string}
    AuditPage:
      type: object
      required: [events, next]
      properties:
        events: {type: array, items: {$ref: "#/components/schemas/Event"}}
        next: {oneOf: [{$ref: "#/components/schemas/Time"}, {type: "null"}], description: "Pass this as `before` to get the next page. Null if there are no more events."}
    Event:
      description: An audit event. If it is larger than 32 KiB, only the required fields are returned.
      type: object
      required: [time, user, peer, event]
      properties:
        time: {$ref: "#/components/schemas/Time"}
        user: {$ref: "#/components/schemas/Name"}
        peer: {$ref: "#/components/schemas/PeerId"}
        event: {enum: [change, join, write, denied, sign_in_failed]}
        change: {type: object, additionalProperties: true, description: "In a `change` event: a Change without its secrets or XML, or an owner's `place` (expose), `unplace` (unexpose) or `reserve`."}
        action: {type: string, description: "In `write` and `denied` events."}
        path: {$ref: "#/components/schemas/Path", description: "In a `write` event, if the caller may list the path."}
        from: {$ref: "#/components/schemas/Path", description: "In a `write` event, if the caller may list the path."}
        reason: {type: string, description: "In a `denied` event."}
        source: {type: string, description: "In a `sign_in_failed` event."}

    # Changes
    Change:
      oneOf:
        - {$ref: "#/components/schemas/Invite"}
        - {$ref: "#/components/schemas/AddUsers"}
        - {$ref: "#/components/schemas/RemoveUser"}
        - {$ref: "#/components/schemas/SetPassword"}
        - {$ref: "#/components/schemas/EndCredentials"}
        - {$ref: "#/components/schemas/GrantRole"}
        - {$ref: "#/components/schemas/RevokeRole"}
        - {$ref: "#/components/schemas/CreatePassword"}
        - {$ref: "#/components/schemas/RevokePassword"}
        - {$ref: "#/components/schemas/RemovePeer"}
        - {$ref: "#/components/schemas/SetAcl"}
        - {$ref: "#/components/schemas/AddPolicy"}
        - {$ref: "#/components/schemas/RemovePolicy"}
        - {$ref: "#/components/schemas/ReleaseClaim"}
        - {$ref: "#/components/schemas/TransferClaim"}
    Invite:
      description: Creates an invitation, and also the user if they are new. Admins can invite anyone. Other users can invite only themselves, without roles.
      type: object
      required: [change, user]
      additionalProperties: false
      properties:
        change: {const: invite}
        user: {$ref: "#/components/schemas/Name"}
        roles: {$ref: "#/components/schemas/Names"}
    AddUsers:
      description: Adds all the users, or none if any is invalid. Only admins can do this.
      type: object
      required: [change, users]
      additionalProperties: false
      properties:
        change: {const: add_users}
        users: {type: array, items: {$ref: "#/components/schemas/NewUser"}}
    RemoveUser:
      description: Only admins can do this.
      type: object
      required: [change, user]
      additionalProperties: false
      properties:
        change: {const: remove_user}
        user: {$ref: "#/components/schemas/Name"}
    SetPassword:
      description: Only that user and admins can do this.
      type: object
      required: [change, user]
      additionalProperties: false
      properties:
        change: {const: set_password}
        user: {$ref: "#/components/schemas/Name"}
        password: {type: [string, "null"], description: "By default, a password is generated and returned."}
    EndCredentials:
      description: Returns a new password, and ends the user's device passwords, tokens, links, browser sessions and invitations. Only that user and admins can do this.
      type: object
      required: [change, user]
      additionalProperties: false
      properties:
        change: {const: end_credentials}
        user: {$ref: "#/components/schemas/Name"}
        peers: {type: boolean, default: false, description: "Also removes the user's peers, except the founder and the peer that is called."}
    GrantRole:
      description: Only admins can do this.
      type: object
      required: [change, user, role]
      additionalProperties: false
      properties:
        change: {const: grant_role}
        user: {$ref: "#/components/schemas/Name"}
        role: {$ref: "#/components/schemas/Name"}
        until: {oneOf: [{$ref: "#/components/schemas/Time"}, {type: "null"}]}
    RevokeRole:
      description: Only admins can do this.
      type: object
      required: [change, user, role]
      additionalProperties: false
      properties:
        change: {const: revoke_role}
        user: {$ref: "#/components/schemas/Name"}
        role: {$ref: "#/components/schemas/Name"}
    CreatePassword:
      description: Creates a device password for the caller.
      type: object
      required: [change, name]
      additionalProperties: false
      properties:
        change: {const: create_password}
        name: {type: string}
    RevokePassword:
      description: Revokes one of the caller's device passwords.
      type: object
      required: [change, name]
      additionalProperties: false
      properties:
        change: {const: revoke_password}
        name: {type: string}
    RemovePeer:
      description: Only the peer's user and admins can do this.
      type: object
      required: [change, peer]
      additionalProperties: false
      properties:
        change: {const: remove_peer}
        peer: {$ref: "#/components/schemas/PeerId"}
    SetAcl:
      description: Replaces each named entry on a folder, or removes it if its rights are `none`. The caller must be an admin or have the right `a` there.
      type: object
      required: [change, folder, entries]
      additionalProperties: false
      properties:
        change: {const: set_acl}
        folder: {$ref: "#/components/schemas/Path"}
        entries: {type: array, items: {$ref: "#/components/schemas/WhoAndGrant"}}
        negative: {type: boolean, default: false}
        window: {oneOf: [{$ref: "#/components/schemas/Window"}, {type: "null"}]}
    AddPolicy:
      description: Adds an XACML policy. Only admins can do this.
      type: object
      required: [change, name, xml]
      additionalProperties: false
      properties:
        change: {const: add_policy}
        name: {type: string}
        xml: {type: string}
    RemovePolicy:
      description: Only admins can do this.
      type: object
      required: [change, name]
      additionalProperties: false
      properties:
        change: {const: remove_policy}
        name: {type: string}
    ReleaseClaim:
      description: Frees a path, and deletes its ACL. Only the claim's holder and admins can do this.
      type: object
      required: [change, path]
      additionalProperties: false
      properties:
        change: {const: release_claim}
        path: {$ref: "#/components/schemas/Path"}
    TransferClaim:
      description: Transfers a claim and its ACL to another user. Only the claim's holder and admins can do this.
      type: object
      required: [change, path, user]
      additionalProperties: false
      properties:
        change: {const: transfer_claim}
        path: {$ref: "#/components/schemas/Path"}
        user: {$ref: "#/components/schemas/Name"}
    NewUser:
      type: object
      required: [name]
      additionalProperties: false
      properties:
        name: {$ref: "#/components/schemas/Name"}
        roles: {$ref: "#/components/schemas/Names"}
        password: {type: [string, "null"], description: "By default, a password is generated and returned."}
        line: {type: [integer, "null"], minimum: 0, description: "The user's line number in a class list, for error messages."}
    WhoAndGrant: {type: array, prefixItems: [{$ref: "#/components/schemas/Who"}, {$ref: "#/components/schemas/Grant"}], minItems: 2, maxItems: 2}
    Outcome:
      type: object
      properties:
        invitation: {type: string, description: "The code for `vofs up --join`."}
        passwords: {type: object, additionalProperties: {type: string}, description: "Generated passwords, by user name. They cannot be retrieved again."}
        notes: {$ref: "#/components/schemas/Notes"}

    # The cache, the queue and conflicts
    Cache:
      type: object
      required: [enabled, offline, limit_bytes, used_bytes, pinned_bytes, files, pins, fetching, queue]
      properties:
        enabled: {type: boolean}
        offline: {type: boolean, description: Offline mode is on.}
        limit_bytes: {$ref: "#/components/schemas/Count"}
        used_bytes: {$ref: "#/components/schemas/Count", description: The total size of cached files and queued writes.}
        pinned_bytes: {$ref: "#/components/schemas/Count"}
        files: {$ref: "#/components/schemas/Count"}
        pins: {type: array, items: {$ref: "#/components/schemas/Path"}}
        missing_pins: {type: array, items: {$ref: "#/components/schemas/Path"}, description: "The pins whose folders were deleted, or could not be found after a rename."}
        fetching: {oneOf: [{$ref: "#/components/schemas/Progress"}, {type: "null"}], description: Null unless pinned folders are being downloaded.}
        queue: {type: array, items: {$ref: "#/components/schemas/Queued"}}
    Progress:
      description: The totals grow as folders are listed.
      type: object
      required: [files, files_total, bytes, bytes_total]
      properties:
        files: {$ref: "#/components/schemas/Count"}
        files_total: {$ref: "#/components/schemas/Count"}
        bytes: {$ref: "#/components/schemas/Count"}
        bytes_total: {$ref: "#/components/schemas/Count"}
    Queued:
      type: object
      required: [id, made, user, action, path, to, refused, reason, contents]
      properties:
        id: {$ref: "#/components/schemas/Id"}
        made: {$ref: "#/components/schemas/Time"}
        user: {$ref: "#/components/schemas/Name"}
        action: {enum: [write, make_folder, delete, move, set_properties, unlock, cancel]}
        path: {$ref: "#/components/schemas/Path"}
        to: {oneOf: [{$ref: "#/components/schemas/Path"}, {type: "null"}], description: The target of a move.}
        refused: {type: boolean}
        reason: {type: string, description: Why the write is still queued.}
        contents: {type: [string, "null"], description: "The file on the peer's disk that holds the written data. Returned only to a caller with `own` access."}
    Loser:
      oneOf: [{$ref: "#/components/schemas/Conflict"}, {$ref: "#/components/schemas/Refused"}]
    Conflict:
      type: object
      required: [kind, path, loser, kept_as, at]
      properties:
        kind: {const: conflict}
        path: {$ref: "#/components/schemas/Path"}
        loser: {$ref: "#/components/schemas/Name", description: The user whose change lost the conflict.}
        kept_as: {oneOf: [{$ref: "#/components/schemas/Path"}, {type: "null"}], description: The path of the conflict copy. Null if the losing change was a deletion or a move.}
        at: {$ref: "#/components/schemas/Time"}
    Refused:
      type: object
      allOf: [{$ref: "#/components/schemas/Queued"}]
      required: [kind]
      properties:
        kind: {const: refused}
    Versions:
      type: object
      required: [current, copy]
      properties:
        current: {oneOf: [{$ref: "#/components/schemas/File"}, {type: "null"}]}
        copy: {oneOf: [{$ref: "#/components/schemas/File"}, {type: "null"}]}
    Choice:
      description: To keep only one version, give the `etag` of both. If either has changed, the response is 412 and both are kept.
      type: object
      required: [path, keep]
      properties:
        path: {$ref: "#/components/schemas/Path"}
        kept_as: {oneOf: [{$ref: "#/components/schemas/Path"}, {type: "null"}], description: "The conflict's `kept_as`."}
        keep: {enum: [both, current, copy], description: "`current` deletes the copy, and `copy` moves it over the current file."}
        current: {type: string, description: "The `etag` of the file at `path`."}
        copy: {type: string, description: "The `etag` of the file at `kept_as`."}
      if: {properties: {keep: {const: both}}}
      else: {required: [kept_as, current, copy]}
