openapi: 3.1.0
info:
  title: VOFS
  version: "1"
  license: {name: MIT, identifier: MIT}
  description: |
    The JSON API of a peer, which the commands and the web page use. Files are read and written over
    WebDAV, at every path outside `/.vofs/`.

    An operation's tag says who may call it, and its `security` with what. Fields may be added to
    answers, and are never renamed or removed. Each GET also answers HEAD.
servers:
  - {url: "https://127.0.0.1:7443", description: The default address. Its certificate is signed by the home's ca.pem.}

tags:
  - {name: anyone, description: Needs no sign-in.}
  - {name: reader, description: "Any credential. The caller's rights at the path decide, within those of a token or link."}
  - {name: scraper, description: "Any credential but a link or a cookie without its key. A token needs no rights."}
  - {name: user, description: "A user, with their own password or a device's."}
  - {name: member, description: "A user, with their own password."}
  - {name: admin, description: A member with the role admin.}
  - {name: own, description: "The peer's own user, by the home's secret or a session. Basic does not reach it."}
  - {name: machine, description: "As own, but a session must come from a ticket, or from the machine of a peer that has no --advertise."}
  - {name: home, description: The home's secret alone.}

security: [{password: []}, {home: []}, {cookie: [], key: []}]

paths:
  /.vofs/health:
    get:
      operationId: getHealth
      summary: Say whether this peer can serve
      tags: [anyone]
      security: []
      responses:
        "200":
          description: It can, even if others are away.
          content: {application/json: {schema: {type: object, required: [status], properties: {status: {const: ok}}}}}
        "503":
          description: It cannot.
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
      summary: Get this description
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
      summary: Say who this browser is signed in as
      tags: [anyone]
      security: [{}, {cookie: [], key: []}]
      responses:
        "200":
          description: Null without both a good cookie and its key.
          content: {application/json: {schema: {oneOf: [{$ref: "#/components/schemas/Session"}, {type: "null"}]}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: signIn
      summary: Sign a browser in
      description: A session lasts 7 days, or until the peer restarts or its password ends. Another site's page is refused.
      tags: [anyone]
      security: []
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/SignIn"}}}
      responses:
        "200":
          description: The key that goes with the cookie.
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
      summary: Make a URL that signs one browser in as the peer's own user
      description: It is good once, for 10 minutes, and replaces any earlier ticket.
      tags: [home]
      security: [{home: []}]
      responses:
        "200":
          description: The ticket is what follows `#/welcome/`.
          content: {application/json: {schema: {type: object, required: [url], properties: {url: {type: string}}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/files:
    get:
      operationId: listFiles
      summary: Describe a file or folder, and list what is in it
      tags: [reader]
      security: [{password: []}, {home: []}, {token: []}, {cookie: []}, {link: []}]
      parameters:
        - {$ref: "#/components/parameters/path"}
        - {name: shallow, in: query, schema: {type: boolean, default: false}, description: "Leaves `entries` empty."}
      responses:
        "200":
          description: Sent as it is read. A listing that breaks off is not valid JSON.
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

  /.vofs/api/v1/find:
    get:
      operationId: find
      summary: Search below a folder, in all that the caller may list
      tags: [reader]
      security: [{password: []}, {home: []}, {token: []}, {cookie: []}, {link: []}]
      parameters:
        - {$ref: "#/components/parameters/path"}
        - {name: name, in: query, schema: {type: string}, description: "A pattern with `*` and `?`, in any letter case."}
        - {name: min_size, in: query, schema: {$ref: "#/components/schemas/Count"}}
        - {name: max_size, in: query, schema: {$ref: "#/components/schemas/Count"}}
        - {name: after, in: query, schema: {$ref: "#/components/schemas/Time"}}
        - {name: before, in: query, schema: {$ref: "#/components/schemas/Time"}}
        - {name: tag, in: query, schema: {type: string}, description: "A property as NAME or NAME=VALUE. It may be repeated."}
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
          description: It breaks off if a file cannot be read after all.
          content: {application/zip: {}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/zip/contents:
    get:
      operationId: getZipContents
      summary: Count what a folder's zip would hold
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
      summary: List the exposures that make up a path, and those directly in it
      tags: [user]
      parameters: [{$ref: "#/components/parameters/path"}]
      responses:
        "200":
          description: By path, then by age.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Exposure"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/mounting:
    get:
      operationId: getMounting
      summary: Get the steps that mount this peer
      tags: [user]
      parameters:
        - {name: system, in: query, required: true, schema: {enum: [linux, macos, windows]}}
      responses:
        "200":
          description: The steps, for the caller and the host that the request names.
          content: {application/json: {schema: {$ref: "#/components/schemas/Mounting"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/status:
    get:
      operationId: getStatus
      summary: Describe this peer
      tags: [member]
      responses:
        "200":
          description: Its state.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/tree:
    get:
      operationId: listExposures
      summary: List every exposure in the tree
      tags: [member]
      responses:
        "200":
          description: By path, then by age.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Exposure"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/peers:
    get:
      operationId: listPeers
      summary: List the VO's peers
      tags: [member]
      responses:
        "200":
          description: By user.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Peer"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/overlay:
    get:
      operationId: getOverlay
      summary: Say who gossips with whom
      description: The peer's own user may also call it, as for `own`.
      tags: [admin]
      responses:
        "200":
          description: This peer, then those that answer within 8 s, of at most 128 asked.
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
      summary: List who holds which path
      tags: [member]
      responses:
        "200":
          description: By path.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Claim"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/acl:
    get:
      operationId: listAcl
      summary: List the ACL entries that govern a path
      tags: [member]
      parameters: [{$ref: "#/components/parameters/path"}]
      responses:
        "200":
          description: From the root down.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/AclEntry"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/why:
    get:
      operationId: explainRights
      summary: Give the decision on each right at a path, and its reason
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
          description: The default policy, the admins' own, then one for each ACL entry.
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
          description: Their names, never the passwords.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Device"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/changes:
    post:
      operationId: change
      summary: Change membership or policy
      description: The authority must be in reach. Each kind of change says who may make it.
      tags: [member]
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
      description: Changes are logged at the authority, writes at their owner, and refusals where they are made or passed on.
      tags: [admin]
      parameters:
        - {name: peer, in: query, schema: {$ref: "#/components/schemas/PeerId"}, description: "By default, the authority's."}
        - {name: topic, in: query, schema: {enum: [changes, writes, refusals], default: changes}}
        - {name: before, in: query, schema: {$ref: "#/components/schemas/Time"}, description: "The `next` of the page before."}
      responses:
        "200":
          description: Up to 100 events, the latest first.
          content: {application/json: {schema: {$ref: "#/components/schemas/AuditPage"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/tokens:
    get:
      operationId: listTokens
      summary: List the caller's bearer tokens at this peer
      tags: [member]
      responses:
        "200":
          description: Soonest to expire first.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/TokenInfo"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: createToken
      summary: Make a bearer token, good at this peer only
      tags: [member]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/NewToken"}}}
      responses:
        "200":
          description: The token, which cannot be shown again.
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
      description: A caller who meets `own` sees everyone's.
      tags: [member]
      responses:
        "200":
          description: Soonest to expire first.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/TokenInfo"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: createLink
      summary: Make a URL with which anyone can read a file or folder
      description: The caller needs the right `r` at the path.
      tags: [member]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/NewLink"}}}
      responses:
        "200":
          description: The link, which cannot be shown again.
          content: {application/json: {schema: {$ref: "#/components/schemas/MadeLink"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: revokeLink
      summary: Revoke one of the caller's links
      description: A caller who meets `own` revokes anyone's.
      tags: [member]
      parameters:
        - {name: id, in: query, required: true, schema: {$ref: "#/components/schemas/Id"}}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/exposures:
    post:
      operationId: expose
      summary: Give a local file or folder a path in the tree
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
      summary: Take this peer's exposures at and below a path out of the tree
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
          description: The offers, as gossip last had them.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Offer"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: offer
      summary: Lend a local folder, or change the terms of one that is lent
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
      summary: Take an offer back, once its pools have moved their shards
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      parameters:
        - {name: local, in: query, required: true, schema: {type: string}}
        - {name: now, in: query, schema: {type: boolean, default: false}, description: Delete the shards at once.}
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
          description: Each as its keeper's exposure.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Exposure"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: createPool
      summary: Make a pool, with this peer as its keeper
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
      summary: End a pool that is empty
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      parameters:
        - {$ref: "#/components/parameters/path"}
        - {name: force, in: query, schema: {type: boolean, default: false}, description: "Only throw this peer's key away, whatever the pool holds."}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/pools/status:
    get:
      operationId: getPoolStatus
      summary: Describe a pool's health, for those who may list it or set its ACL
      tags: [member]
      parameters: [{$ref: "#/components/parameters/path"}]
      responses:
        "200":
          description: From the keeper, or while that is away, from a standby.
          content: {application/json: {schema: {$ref: "#/components/schemas/PoolStatus"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/pools/orders:
    post:
      operationId: orderPool
      summary: Do what a `vofs pool` command does
      tags: [machine]
      security: [{home: []}, {cookie: [], key: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/PoolOrder"}}}
      responses:
        "200":
          description: It is done. The work goes on if the caller stops waiting.
          content: {application/json: {schema: {$ref: "#/components/schemas/Obeyed"}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/folders:
    get:
      operationId: listLocalFolders
      summary: List the folders in a folder of the peer's machine
      tags: [machine]
      security: [{home: []}, {cookie: [], key: []}]
      parameters:
        - {name: local, in: query, schema: {type: string}, description: "By default, the home directory of the account that runs the peer."}
      responses:
        "200":
          description: Up to 2,000, without those whose names start with a dot.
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
      summary: Add a neighbour by hand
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
      summary: Save this peer's keys and tables, and the authority's if it is here
      tags: [home]
      security: [{home: []}]
      responses:
        "200":
          description: A file for `vofs restore`. It holds private keys.
          content: {application/octet-stream: {}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/cache:
    get:
      operationId: getCache
      summary: Describe the cache, the pins and the write queue
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      responses:
        "200":
          description: Their state.
          content: {application/json: {schema: {$ref: "#/components/schemas/Cache"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: clearCache
      summary: Empty the cache of what is not pinned or queued
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/pins:
    post:
      operationId: pin
      summary: Fetch a folder whole, keep it fresh, and never evict it
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, required: [path], properties: {path: {$ref: "#/components/schemas/Path"}}}}}
      responses:
        "200":
          description: It is fetched. The work goes on if the caller stops waiting.
          content: {application/json: {schema: {$ref: "#/components/schemas/Progress"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: unpin
      summary: Let a pinned folder be evicted again
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      parameters: [{$ref: "#/components/parameters/path"}]
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/offline:
    post:
      operationId: goOffline
      summary: Stop calling owners, and queue all writes
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: goOnline
      summary: Call owners again
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/sync:
    post:
      operationId: sync
      summary: Send the queued writes now, refused ones too
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      responses:
        "200":
          description: What is still queued after one round.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Queued"}}}}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/conflicts:
    get:
      operationId: listConflicts
      summary: List the versions that lost a conflict or were refused
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      responses:
        "200":
          description: The conflicts of this peer's writes and in its folders, oldest first, then the refused writes.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Loser"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: settleConflict
      summary: Keep one version or both, and take the conflict off the list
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
      summary: Empty the list of conflicts, or give up one queued write
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      parameters:
        - {name: id, in: query, schema: {$ref: "#/components/schemas/Id"}, description: "The write to delete, with its contents. Without it, no file is touched."}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}

  /.vofs/api/v1/conflicts/versions:
    get:
      operationId: getVersions
      summary: Describe the two versions of a conflict
      tags: [own]
      security: [{home: []}, {cookie: [], key: []}]
      parameters:
        - {$ref: "#/components/parameters/path"}
        - {name: kept_as, in: query, schema: {$ref: "#/components/schemas/Path"}}
      responses:
        "200":
          description: Either is null if it is no longer there.
          content: {application/json: {schema: {$ref: "#/components/schemas/Versions"}}}
        default: {$ref: "#/components/responses/Error"}

components:
  securitySchemes:
    password: {type: http, scheme: basic, description: A user's name and password.}
    home: {type: http, scheme: bearer, description: "The `secret` in the home's control.json, new at each start. It acts as the peer's own user."}
    token: {type: http, scheme: bearer, description: From createToken.}
    cookie: {type: apiKey, in: cookie, name: __Host-vofs-PEER, description: "From signIn. PEER is the first 8 digits of the peer's id. Ignored in a request from another origin."}
    key: {type: apiKey, in: header, name: x-vofs-key, description: From signIn. Without it the cookie only reads files.}
    link: {type: apiKey, in: query, name: link, description: From the URL that createLink gives. For GET and HEAD only.}

  parameters:
    path: {name: path, in: query, required: true, schema: {$ref: "#/components/schemas/Path"}}

  responses:
    Done:
      description: Done.
      content: {application/json: {schema: {type: object, required: [notes], properties: {notes: {$ref: "#/components/schemas/Notes"}}}}}
    Error:
      description: |
        With the status of its `kind`, or 422 for JSON of the wrong shape. A 429 or 503 has `Retry-After`.
      content:
        application/json: {schema: {$ref: "#/components/schemas/Error"}}

  schemas:
    Path: {type: string, pattern: "^[/@]", description: "A path in the shared tree. A request may write `@` for the root.", examples: [/vo/se/kth]}
    Name: {type: string, minLength: 1, maxLength: 64, description: "A user or role: letters, digits and `._-@+`, folded to lower case."}
    Names: {type: array, items: {$ref: "#/components/schemas/Name"}}
    Id: {type: string, pattern: "^[0-9a-f]{16}$"}
    PeerId: {type: string, pattern: "^[0-9a-f]{32}$"}
    PeerName: {type: string, description: "A peer's id or at least 4 digits of its start, a user with one peer, or HOST:PORT."}
    Addresses: {type: array, items: {type: string}, description: Each is HOST:PORT.}
    Time: {type: string, format: date-time}
    Ttl: {type: string, description: "Over 0 s and at most 366 days.", examples: [90m, 7d, PT24H]}
    Count: {type: integer, minimum: 0}
    Notes: {type: array, items: {type: string}, description: What the caller may not have intended.}
    Rights:
      type: string
      pattern: ^([rlwidav]+|none|read|write|all)$
      description: The letters for read, list, write, insert, delete, administer and reserve. Answers have letters or `none`.
    Grant: {type: string, description: "Rights, where `v(...)` holds what the maker of a reserved folder gets.", examples: [rwid, lv(rwid)]}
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
        roles: {$ref: "#/components/schemas/Names", description: "Those in force, with `member`."}
        manages: {type: boolean, description: False with a device's password.}
        admin: {type: boolean}
        own: {type: boolean, description: "The session meets `own`."}
        may_expose: {type: boolean, description: "The session meets `machine`."}
        peer_user: {$ref: "#/components/schemas/Name"}
    NewToken:
      type: object
      additionalProperties: false
      properties:
        path: {oneOf: [{$ref: "#/components/schemas/Path"}, {type: "null"}], description: "By default, the root."}
        rights: {oneOf: [{$ref: "#/components/schemas/Rights"}, {type: "null"}], description: "By default, all that the caller has."}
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

    # Files
    File:
      description: A file or folder. `cached`, `pinned` and `waiting` are false for a token or link, and in getVersions.
      type: object
      required: [name, kind, size, modified, etag, executable, cached, pinned, waiting]
      properties:
        name: {type: string}
        kind: {enum: [file, folder]}
        size: {type: [integer, "null"], minimum: 0, description: "Null for a folder, and if the owner has not told."}
        modified: {oneOf: [{$ref: "#/components/schemas/Time"}, {type: "null"}], description: Null for a folder that only leads to exposures.}
        etag: {type: [string, "null"], description: "As in HTTP, without the quotes."}
        executable: {type: boolean}
        cached: {type: boolean, description: "This version, or a folder's listing, is here whole."}
        pinned: {type: boolean}
        waiting: {type: boolean, description: "A write to it, or below it, is queued."}
    Listing:
      type: object
      allOf: [{$ref: "#/components/schemas/File"}]
      required: [path, rights, entries]
      properties:
        path: {$ref: "#/components/schemas/Path"}
        rights: {$ref: "#/components/schemas/Rights", description: "The caller's, at the path."}
        entries: {type: array, items: {$ref: "#/components/schemas/File"}, description: In no order.}
    Searched:
      type: object
      required: [found, gaps]
      properties:
        found: {type: array, items: {allOf: [{$ref: "#/components/schemas/File"}], required: [path], properties: {path: {$ref: "#/components/schemas/Path"}}}}
        gaps: {type: array, items: {type: string}, description: "Why the search is not complete, if it is not."}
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
        left_out: {$ref: "#/components/schemas/Count", description: Files and folders that the caller may see and not read.}
    Mounting:
      type: object
      required: [needs_ca, steps]
      properties:
        needs_ca: {type: boolean, description: The steps expect /.vofs/ca.pem saved as vofs-ca.pem.}
        steps: {type: array, items: {$ref: "#/components/schemas/Step"}}
    Step:
      type: object
      required: [text, command]
      properties:
        text: {type: string}
        command: {type: [string, "null"]}

    # Offers and pools
    Size: {type: string, description: "Bytes, where K is 1,024.", examples: [512K, 50G]}
    Period: {type: string, description: "Answers have ISO 8601.", examples: [90m, 7d, PT24H]}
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
        to: {$ref: "#/components/schemas/Names", description: "Empty for a folder that a keeper has named as a branch."}
        withdrawn: {type: boolean}
        open: {type: boolean, description: This peer's user may store there.}
        local: {type: string, description: "Only for a caller who meets `own`."}
    NamedBranch:
      type: object
      required: [name]
      additionalProperties: false
      properties:
        name: {type: string, description: "An offer's id or its start, a user, a peer, an absolute folder, or an s3:// URL."}
        key_id: {type: [string, "null"], description: For a bucket.}
        secret: {type: [string, "null"], description: For a bucket. No answer holds it.}
    NewLayout:
      description: What is left out is as in the rule that it replaces, or else in the pool's last. A new pool needs a level.
      type: object
      additionalProperties: false
      properties:
        level: {oneOf: [{$ref: "#/components/schemas/Level"}, {type: "null"}]}
        stripe_size: {oneOf: [{$ref: "#/components/schemas/Size"}, {type: "null"}]}
        compress: {type: [boolean, "null"]}
        parity_on: {type: array, items: {type: string}, description: "Branches, by number or name."}
    Care:
      type: object
      properties:
        grace: {oneOf: [{$ref: "#/components/schemas/Period"}, {type: "null"}], description: How long a branch may be silent before its shards are made anew.}
        audit_every: {oneOf: [{$ref: "#/components/schemas/Period"}, {type: "null"}]}
        rate: {oneOf: [{$ref: "#/components/schemas/Size"}, {type: "null"}], description: "For each second of an audit, and of a repair."}
    Selector:
      description: The files that a rule is for. Sizes include their bounds.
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
        branches: {type: array, items: {$ref: "#/components/schemas/NamedBranch"}, description: "By default, every offer that is or becomes open to the user."}
        care: {$ref: "#/components/schemas/Care"}
    PoolOrder:
      description: A `rule` with no layout is removed.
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
        unit: {$ref: "#/components/schemas/Count", description: The stripe size.}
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
        problem: {type: [string, "null"], description: Why it does not answer.}
        stored_bytes: {$ref: "#/components/schemas/Count", description: Before compression.}
        free_bytes: {type: [integer, "null"], minimum: 0}
        latency_ms: {type: [integer, "null"], minimum: 0, description: The moving average for a mebibyte.}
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
        invited: {type: array, items: {$ref: "#/components/schemas/Keeper"}, description: Standbys that have yet to accept.}
        from_keeper: {type: boolean, description: "False if a standby answers, which knows of no jobs."}
        files: {$ref: "#/components/schemas/Count"}
        bytes: {$ref: "#/components/schemas/Count"}
        free_bytes: {$ref: "#/components/schemas/Count", description: About how much more fits under the last rule.}
        at_risk: {$ref: "#/components/schemas/Count", description: Files with a shard that is damaged or out of reach.}
        unreadable: {$ref: "#/components/schemas/Count", description: Those of them with too few left.}
        at_risk_paths: {type: array, items: {$ref: "#/components/schemas/Path"}, description: Up to 20 that the caller may list.}
        to_migrate: {$ref: "#/components/schemas/Count"}
        jobs: {type: array, items: {$ref: "#/components/schemas/Job"}}
        obstacle: {type: [string, "null"], description: What keeps repairs from finishing.}
        last_audit: {oneOf: [{$ref: "#/components/schemas/Time"}, {type: "null"}]}
        rules: {type: array, items: {$ref: "#/components/schemas/Rule"}, description: The first that fits a file counts.}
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
        state: {enum: [shared, private, refused], description: "`private` has no claim. `refused` is kept out by another's claim, and shows only in getStatus."}
        stamp: {$ref: "#/components/schemas/Count", description: "Of two at one path, the later has the greater."}
        local: {type: string, description: "Only for a caller who meets `own`."}
        pool: {type: boolean, description: "It is a pool, and `peer` its keeper."}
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
        online: {type: boolean, description: "It answered just now, or is a live neighbour."}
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
        own_certificate, peers, neighbours, exposures, gossip, workers, offline, queue]
      properties:
        version: {type: string}
        user: {$ref: "#/components/schemas/Name", description: The peer's own.}
        peer: {$ref: "#/components/schemas/PeerId"}
        url: {type: string}
        addresses: {$ref: "#/components/schemas/Addresses"}
        hosts_authority: {type: boolean}
        authority_online: {type: boolean}
        certificate_expires: {$ref: "#/components/schemas/Time"}
        own_certificate: {type: boolean, description: Clients are served with --tls-cert.}
        peers: {$ref: "#/components/schemas/Count"}
        neighbours: {$ref: "#/components/schemas/Count"}
        exposures: {type: array, items: {$ref: "#/components/schemas/Exposure"}, description: This peer's.}
        gossip: {$ref: "#/components/schemas/Gossip"}
        workers: {type: array, items: {$ref: "#/components/schemas/Worker"}, description: "Empty unless the caller meets `own`."}
        offline: {type: boolean, description: Switched off by hand.}
        queue: {type: array, items: {$ref: "#/components/schemas/Queued"}, description: "The caller's writes, or all if the caller meets `own`."}
    Worker:
      type: object
      required: [name, error]
      properties:
        name: {type: string}
        error: {type: [string, "null"], description: Why its last run failed.}
    Gossip:
      description: Totals since the peer started. `replayed` grows in a healthy VO, since gossip is redundant.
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
        roles: {$ref: "#/components/schemas/Names", description: "Those in force, without `member`."}
        until: {type: object, additionalProperties: {$ref: "#/components/schemas/Time"}, description: When each role with an end lapses.}
        has_password: {type: boolean}
        peers: {type: array, items: {$ref: "#/components/schemas/PeerId"}}
    Device:
      type: object
      required: [id, name, created]
      properties:
        id: {$ref: "#/components/schemas/Id"}
        name: {type: string}
        created: {$ref: "#/components/schemas/Time"}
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
        by: {$ref: "#/components/schemas/Name", description: "Who set it, or reserved its folder."}
        window: {$ref: "#/components/schemas/Window"}
        reserved_at: {$ref: "#/components/schemas/Name", description: Whose peer has the reserved folder with which the entry goes.}
        only_on: {$ref: "#/components/schemas/Name", description: Limits the entry to this user's exposures.}
    Scope:
      description: An entry governs the exposures under any claim, or under one.
      oneOf:
        - {const: admin}
        - {type: object, required: [claim], properties: {claim: {$ref: "#/components/schemas/Id"}}}
    Window:
      description: All that are given must hold. A time range that crosses midnight belongs to the day on which it opens.
      type: object
      required: [zone]
      additionalProperties: false
      properties:
        zone: {type: string, description: An IANA name or a POSIX rule.}
        time: {type: [array, "null"], items: {type: string}, minItems: 2, maxItems: 2, description: "Opens and closes, as HH:MM[:SS]."}
        date: {type: [array, "null"], items: {type: string, format: date}, minItems: 2, maxItems: 2, description: The first and last day.}
        days: {type: [string, "null"], examples: [mon-fri, "sat,sun"]}
    Why:
      type: object
      required: [path, user, roles, at, owner, rights]
      properties:
        path: {$ref: "#/components/schemas/Path"}
        user: {$ref: "#/components/schemas/Name"}
        roles: {$ref: "#/components/schemas/Names", description: "Those in force, without `member`."}
        at: {$ref: "#/components/schemas/Time"}
        owner: {oneOf: [{$ref: "#/components/schemas/Name"}, {type: "null"}], description: Null in a virtual directory.}
        rights: {type: array, items: {$ref: "#/components/schemas/Ruling"}}
    Ruling:
      type: object
      required: [right, action, decision, reason]
      properties:
        right: {enum: [r, l, w, i, d, a, v]}
        action: {enum: [read, list, write, insert, delete, administer, reserve]}
        decision: {enum: [Permit, Deny, NotApplicable, Indeterminate, Error], description: Only Permit admits.}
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
        next: {oneOf: [{$ref: "#/components/schemas/Time"}, {type: "null"}], description: "The `before` of the next page, if there may be one."}
    Event:
      description: One of over 32 KiB has only the required fields.
      type: object
      required: [time, user, peer, event]
      properties:
        time: {$ref: "#/components/schemas/Time"}
        user: {$ref: "#/components/schemas/Name"}
        peer: {$ref: "#/components/schemas/PeerId"}
        event: {enum: [change, join, write, denied, sign_in_failed]}
        change: {type: object, additionalProperties: true, description: "Of `change`: a Change without secrets or XML, or an owner's `place`, `unplace` or `reserve`."}
        action: {type: string, description: "Of `write` and `denied`."}
        path: {$ref: "#/components/schemas/Path", description: "Of `write`, if the caller may list it."}
        from: {$ref: "#/components/schemas/Path", description: "Of `write`, if the caller may list it."}
        reason: {type: string, description: "Of `denied`."}
        source: {type: string, description: "Of `sign_in_failed`."}

    # Changes
    Change:
      oneOf:
        - {$ref: "#/components/schemas/Invite"}
        - {$ref: "#/components/schemas/AddUsers"}
        - {$ref: "#/components/schemas/RemoveUser"}
        - {$ref: "#/components/schemas/SetPassword"}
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
      description: Makes an invitation, and the user too if new. For admins; others may invite themselves, with no roles.
      type: object
      required: [change, user]
      additionalProperties: false
      properties:
        change: {const: invite}
        user: {$ref: "#/components/schemas/Name"}
        roles: {$ref: "#/components/schemas/Names"}
    AddUsers:
      description: Adds all of them, or none. For admins.
      type: object
      required: [change, users]
      additionalProperties: false
      properties:
        change: {const: add_users}
        users: {type: array, items: {$ref: "#/components/schemas/NewUser"}}
    RemoveUser:
      description: For admins.
      type: object
      required: [change, user]
      additionalProperties: false
      properties:
        change: {const: remove_user}
        user: {$ref: "#/components/schemas/Name"}
    SetPassword:
      description: For that user, and admins.
      type: object
      required: [change, user]
      additionalProperties: false
      properties:
        change: {const: set_password}
        user: {$ref: "#/components/schemas/Name"}
        password: {type: [string, "null"], description: "By default, one is made and returned."}
    GrantRole:
      description: For admins.
      type: object
      required: [change, user, role]
      additionalProperties: false
      properties:
        change: {const: grant_role}
        user: {$ref: "#/components/schemas/Name"}
        role: {$ref: "#/components/schemas/Name"}
        until: {oneOf: [{$ref: "#/components/schemas/Time"}, {type: "null"}]}
    RevokeRole:
      description: For admins.
      type: object
      required: [change, user, role]
      additionalProperties: false
      properties:
        change: {const: revoke_role}
        user: {$ref: "#/components/schemas/Name"}
        role: {$ref: "#/components/schemas/Name"}
    CreatePassword:
      description: Makes a password for one of the caller's devices.
      type: object
      required: [change, name]
      additionalProperties: false
      properties:
        change: {const: create_password}
        name: {type: string}
    RevokePassword:
      description: Ends one of the caller's device passwords.
      type: object
      required: [change, name]
      additionalProperties: false
      properties:
        change: {const: revoke_password}
        name: {type: string}
    RemovePeer:
      description: For the peer's user, and admins.
      type: object
      required: [change, peer]
      additionalProperties: false
      properties:
        change: {const: remove_peer}
        peer: {$ref: "#/components/schemas/PeerId"}
    SetAcl:
      description: Replaces each named entry on a folder; `none` removes it. For those with the right `a` there, and admins.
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
      description: Adds an XACML policy. For admins.
      type: object
      required: [change, name, xml]
      additionalProperties: false
      properties:
        change: {const: add_policy}
        name: {type: string}
        xml: {type: string}
    RemovePolicy:
      description: For admins.
      type: object
      required: [change, name]
      additionalProperties: false
      properties:
        change: {const: remove_policy}
        name: {type: string}
    ReleaseClaim:
      description: Frees a path, and drops its ACL. For the holder, and admins.
      type: object
      required: [change, path]
      additionalProperties: false
      properties:
        change: {const: release_claim}
        path: {$ref: "#/components/schemas/Path"}
    TransferClaim:
      description: Hands a claim over, with its ACL. For the holder, and admins.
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
        password: {type: [string, "null"], description: "By default, one is made and returned."}
        line: {type: [integer, "null"], minimum: 0, description: "Where in a class list the user stood, for errors."}
    WhoAndGrant: {type: array, prefixItems: [{$ref: "#/components/schemas/Who"}, {$ref: "#/components/schemas/Grant"}], minItems: 2, maxItems: 2}
    Outcome:
      type: object
      properties:
        invitation: {type: string, description: "The code for `vofs up --join`."}
        passwords: {type: object, additionalProperties: {type: string}, description: By user. They cannot be shown again.}
        notes: {$ref: "#/components/schemas/Notes"}

    # The cache, the queue and conflicts
    Cache:
      type: object
      required: [enabled, offline, limit_bytes, used_bytes, pinned_bytes, files, pins, fetching, queue]
      properties:
        enabled: {type: boolean}
        offline: {type: boolean, description: Switched off by hand.}
        limit_bytes: {$ref: "#/components/schemas/Count"}
        used_bytes: {$ref: "#/components/schemas/Count", description: Cached and queued together.}
        pinned_bytes: {$ref: "#/components/schemas/Count"}
        files: {$ref: "#/components/schemas/Count"}
        pins: {type: array, items: {$ref: "#/components/schemas/Path"}}
        fetching: {oneOf: [{$ref: "#/components/schemas/Progress"}, {type: "null"}], description: Null unless pins are being fetched.}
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
        action: {enum: [write, make_folder, delete, move, set_properties, unlock]}
        path: {$ref: "#/components/schemas/Path"}
        to: {oneOf: [{$ref: "#/components/schemas/Path"}, {type: "null"}], description: The target of a move.}
        refused: {type: boolean}
        reason: {type: string, description: Why it is still here.}
        contents: {type: [string, "null"], description: "The file on the peer's disk that holds it, for a caller who meets `own`."}
    Loser:
      oneOf: [{$ref: "#/components/schemas/Conflict"}, {$ref: "#/components/schemas/Refused"}]
    Conflict:
      type: object
      required: [kind, path, loser, kept_as, at]
      properties:
        kind: {const: conflict}
        path: {$ref: "#/components/schemas/Path"}
        loser: {$ref: "#/components/schemas/Name", description: Whose change gave way.}
        kept_as: {oneOf: [{$ref: "#/components/schemas/Path"}, {type: "null"}], description: Null if the loser was a deletion or a move.}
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
      description: To keep one version, name both by `etag`. If either has changed, the answer is 412 and both stay.
      type: object
      required: [path, keep]
      properties:
        path: {$ref: "#/components/schemas/Path"}
        kept_as: {oneOf: [{$ref: "#/components/schemas/Path"}, {type: "null"}], description: As the conflict has it.}
        keep: {enum: [both, current, copy], description: "`current` deletes the copy, and `copy` moves it over the current file."}
        current: {type: string, description: "The `etag` of the file at `path`."}
        copy: {type: string, description: "The `etag` of the file at `kept_as`."}
      if: {properties: {keep: {const: both}}}
      else: {required: [kept_as, current, copy]}
