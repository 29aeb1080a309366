-- Every operation on one partition of one group, each of them atomic.
-- docs/formats.md describes the keys. Redis may evict any of them: that only causes misses.

local FORMAT = 1
local KEY, TAG, PREFIX = 0, 1, 2
local LOG_LENGTH, LOG_MS = 4096, 600000
local LOCK_MS, PASS_MS = 3000, 300
local MAX_RULES, MAX_VARIANTS, BATCH = 64, 64, 500

local state = KEYS[1]
local prefix = state:sub(1, -2)
local log = prefix .. 'l'
local operation, seen_epoch, seen_number, spare_epoch = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4]
local writable = spare_epoch ~= ''
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function fields(flat)
  local map = {}
  for i = 1, #flat, 2 do map[flat[i]] = flat[i + 1] end
  return map
end

local info = fields(redis.call('HGETALL', state))
local epoch, number = info.epoch, tonumber(info.number)
-- If Redis has lost writes that the caller saw, it may hold values that they removed.
if not (epoch and number) or (epoch == seen_epoch and number < seen_number) then
  epoch, number, info = spare_epoch, 0, { untidy = 0 }
  if writable then
    redis.call('DEL', state, log)
    redis.call('HSET', state, 'epoch', epoch, 'number', 0, 'untidy', 0)
  end
end

-- A rule hides the entries under a prefix that are older than it, until tidying deletes them.
local rules, rule_count, schemes = {}, 0, {}
for field, since in pairs(info) do
  if field:sub(1, 2) == 'p:' then rules[field:sub(3)], rule_count = tonumber(since), rule_count + 1 end
  if field:sub(1, 2) == 's:' then schemes[field:sub(3)] = true end
end

local function starts(text, start) return text:sub(1, #start) == start end
local function is_path_tag(tag) return #tag == 17 and starts(tag, '\n/') end
local function member(key, variant) return struct.pack('>I4', #key) .. key .. variant end

-- Marks and wildcards find the entries of other key settings: see src/key_scheme.rs.
local HOSTED, ANY_HOSTED = '\0\0\0\0', '\nH'
local function is_wildcard(tag) return #tag >= 17 and #tag % 4 == 1 and starts(tag, '\nk') end

local function scheme_of(key, tag)
  if #tag == 21 and starts(tag, '\nK') then return tag:sub(18) end
  return is_path_tag(tag) and not starts(key, '\n') and HOSTED
end

local function covers(wildcard, scheme)
  for at = 18, #wildcard, 4 do
    if wildcard:sub(at, at + 3) == scheme then return true end
  end
  return false
end

local function matches_a_mark(target, key, tags)
  if target ~= ANY_HOSTED and not is_wildcard(target) then return false end
  for _, tag in ipairs(tags) do
    local scheme = scheme_of(key, tag)
    if target == ANY_HOSTED then
      if scheme == HOSTED then return true end
    elseif scheme and tag:sub(3, 17) == target:sub(3, 17) and not covers(target, scheme) then
      return true
    end
  end
  return false
end

-- Lua's own unpack stops at 8,000 values, and an entry may have more tags.
local function with_arguments(list, first)
  for i = first, #ARGV do list[#list + 1] = ARGV[i] end
  return list
end

-- An entry's metadata if it is valid, false if it has been removed, and nil if it is corrupt.
local function examine(key, variant, packed)
  local ok, meta = pcall(cmsgpack.unpack, packed)
  if not (ok and type(meta) == 'table' and meta[1] == FORMAT) then return nil end
  for i = 3, 5 do if type(meta[i]) ~= 'number' then return nil end end
  if meta[2] ~= epoch or (meta[5] > 0 and meta[5] <= now) then return false end
  for start, since in pairs(rules) do
    if meta[3] < since and starts(key, start) then return false end
  end
  local may_be_any_path = meta[3] < tonumber(info.pathless or 0)
  for i = 6, #meta do
    if type(meta[i]) ~= 'string' then return nil end
    may_be_any_path = may_be_any_path and not is_path_tag(meta[i])
    if type(redis.pcall('ZSCORE', prefix .. 't' .. meta[i], member(key, variant))) ~= 'string' then
      return false
    end
  end
  return not may_be_any_path and meta
end

local function each_target(event, visit)
  local count, at = struct.unpack('>I4', event, 12)
  for _ = 1, count do
    local kind, bytes
    kind, bytes, at = struct.unpack('>BI4c0', event, at)
    visit(kind, bytes)
  end
end

-- The events after `since`, or false if the log no longer has them all.
local function events_after(since)
  if since >= number then return {} end
  local events = redis.call('LRANGE', log, since - number, -1)
  return #events == number - since and events
end

local function overtaken(key, tags, start_epoch, start)
  local events = start_epoch == epoch and events_after(start)
  if not events then return true end
  local hit, tagged = false, {}
  for _, tag in ipairs(tags) do tagged[tag] = true end
  for _, event in ipairs(events) do
    if event:byte(2) ~= FORMAT then return true end
    each_target(event, function(kind, bytes)
      hit = hit or (kind == KEY and bytes == key) or (kind > TAG and starts(key, bytes))
        or (kind == TAG and (tagged[bytes] or matches_a_mark(bytes, key, tags)))
    end)
  end
  return hit
end

-- Leaves a key to expire at `ends`, or later if it already does. Zero is never.
local function outlast(name, ends, is_new)
  local left = redis.call('PTTL', name)
  if ends == 0 then
    redis.call('PERSIST', name)
  elseif is_new or (left >= 0 and now + left < ends) then
    redis.call('PEXPIREAT', name, ends)
  end
end

-- The tags in a variant's metadata.
local function tags_of(key, variant)
  local ok, meta = pcall(cmsgpack.unpack, redis.pcall('HGET', prefix .. 'e' .. key, 'm' .. variant))
  local tags = {}
  for i = 6, ok and type(meta) == 'table' and #meta or 0 do
    if type(meta[i]) == 'string' then tags[meta[i]] = true end
  end
  return tags
end

-- Deletes a variant, and takes it out of its tags' indexes.
local unindexed = 0
local function drop_variant(key, variant)
  for tag in pairs(tags_of(key, variant)) do
    unindexed = unindexed + 1
    redis.pcall('ZREM', prefix .. 't' .. tag, member(key, variant))
  end
  redis.pcall('HDEL', prefix .. 'e' .. key, 'm' .. variant, 'b' .. variant)
end

local function drop_entry(key)
  for _, field in ipairs(redis.pcall('HKEYS', prefix .. 'e' .. key)) do
    if starts(field, 'm') then drop_variant(key, field:sub(2)) end
  end
  redis.call('UNLINK', prefix .. 'e' .. key)
end

local function drop_oldest_variant(key, name)
  local oldest, oldest_base
  for _, field in ipairs(redis.call('HKEYS', name)) do
    if starts(field, 'm') then
      local meta = examine(key, field:sub(2), redis.call('HGET', name, field))
      local base = meta and meta[4] or 0
      if not oldest or base < oldest_base then oldest, oldest_base = field:sub(2), base end
    end
  end
  if oldest then drop_variant(key, oldest) end
end

-- The arguments from `at` on are a variant, an entry, its base, its end and its tags.
local function store(key, at)
  local variant, base, ends = ARGV[at], tonumber(ARGV[at + 2]), tonumber(ARGV[at + 3])
  local name = prefix .. 'e' .. key
  local meta = with_arguments({ FORMAT, epoch, number, base, ends }, at + 4)
  drop_variant(key, variant)
  local size = redis.pcall('HLEN', name)
  local is_new = type(size) ~= 'number' or size == 0
  if is_new then
    redis.call('UNLINK', name)
  elseif size >= 2 * MAX_VARIANTS then
    drop_oldest_variant(key, name)
  end
  redis.call('HSET', name, 'm' .. variant, cmsgpack.pack(meta), 'b' .. variant, ARGV[at + 1])
  outlast(name, ends, is_new)
  for i = 6, #meta do
    local index, scheme = prefix .. 't' .. meta[i], scheme_of(key, meta[i])
    if scheme and not schemes[scheme] then redis.call('HSET', state, 's:' .. scheme, 1) end
    redis.call('ZREMRANGEBYSCORE', index, '-inf', now)
    redis.call('ZADD', index, ends == 0 and '+inf' or ends, member(key, variant))
    local last = redis.call('ZRANGE', index, -1, -1, 'WITHSCORES')[2]
    outlast(index, last == 'inf' and 0 or tonumber(last), true)
  end
end

local function note_untidy()
  info.untidy = number
  redis.call('HSET', state, 'untidy', number)
end

-- One rule too many takes the place of the most similar, and hides all that the two begin with.
local widened = false
local function add_rule(start)
  if not rules[start] and rule_count >= MAX_RULES then
    local nearest, longest = nil, -1
    for other in pairs(rules) do
      local common = 0
      while common < #start and other:byte(common + 1) == start:byte(common + 1) do common = common + 1 end
      if common > longest then nearest, longest = other, common end
    end
    redis.call('HDEL', state, 'p:' .. nearest)
    widened = widened or longest < #start
    start, rules[nearest], rule_count = start:sub(1, longest), nil, rule_count - 1
  end
  if not rules[start] then rule_count = rule_count + 1 end
  rules[start] = number
  redis.call('HSET', state, 'p:' .. start, number)
end

local function remove(kind, bytes)
  if kind == KEY then
    drop_entry(bytes)
    redis.call('UNLINK', prefix .. 'k' .. bytes)
  elseif kind == TAG and bytes == ANY_HOSTED then
    if redis.call('HDEL', state, 's:' .. HOSTED) == 1 then remove(PREFIX, '') end
  elseif kind == TAG and is_wildcard(bytes) then
    local path = bytes:sub(3, 17)
    for scheme in pairs(schemes) do
      if not covers(bytes, scheme) then
        remove(TAG, scheme == HOSTED and '\n/' .. path or '\nK' .. path .. scheme)
      end
    end
  elseif kind == TAG then
    -- Without the index its entries are invalid. Deleting them only frees their memory.
    local members = redis.call('ZRANGE', prefix .. 't' .. bytes, 0, BATCH - 1)
    for _, packed in ipairs(members) do
      local key, at = struct.unpack('>I4c0', packed)
      if unindexed > 20 * BATCH then break end
      -- Earlier releases leave an entry in the indexes of tags that it no longer has.
      if tags_of(key, packed:sub(at))[bytes] then drop_variant(key, packed:sub(at)) end
    end
    redis.call('UNLINK', prefix .. 't' .. bytes)
    if #members == BATCH or unindexed > 20 * BATCH then note_untidy() end
    -- The first release gave entries no tag for their path, so any of those may be the one.
    if is_path_tag(bytes) then redis.call('HSET', state, 'pathless', number) end
  else
    add_rule(bytes)
    for scheme in pairs(bytes == '' and schemes or {}) do redis.call('HDEL', state, 's:' .. scheme) end
    redis.call('HSET', state, 'swept', number)
    note_untidy()
  end
end

-- A lock holds its token, an at sign, and where the log stood when it was taken.
local function holds(lock, token)
  return token ~= '' and starts(redis.call('GET', lock) or '', token .. '@')
end

-- Removing a prefix cannot find the locks under it, so each is checked when it is met.
local function is_hopeless(key, holder)
  local since = tonumber(holder:match('@(%d+)$'))
  return since and since < tonumber(info.swept or 0) and overtaken(key, {}, epoch, since)
end

local operations = {}

-- Returns whether the log reaches back to the caller's position, and the events since.
function operations.sync()
  local events = ARGV[5] == epoch and events_after(tonumber(ARGV[6]))
  return { events and 1 or 0, events or {} }
end

-- The names of the variants under `name`, the newest first.
local function variants_of(name)
  local variants, bases = {}, {}
  for _, field in ipairs(redis.call('HKEYS', name)) do
    if starts(field, 'm') then
      local ok, meta = pcall(cmsgpack.unpack, redis.call('HGET', name, field))
      variants[#variants + 1] = field:sub(2)
      bases[field:sub(2)] = ok and type(meta) == 'table' and tonumber(meta[4]) or 0
    end
  end
  table.sort(variants, function(a, b) return bases[a] > bases[b] end)
  return variants
end

-- Returns 'found', 'locked' or 'free' with one variant's entry if there is one, 'wait' with the lock's
-- token, or for a wrong guess of the variant, 'varies' with the name of another.
function operations.fetch()
  local key, token, newest, variant = ARGV[5], ARGV[6], tonumber(ARGV[7]), ARGV[8]
  local name, lock = prefix .. 'e' .. key, prefix .. 'k' .. key
  local packed, left = redis.pcall('HGET', name, 'm' .. variant), redis.call('PTTL', name)
  if not packed and ARGV[9] == '1' and left ~= -2 then
    local variants = variants_of(name)
    if #variants > 1 then return { 'varies', { { variants[1], 0, 0 } } } end
    variant = variants[1] or variant
    packed = redis.call('HGET', name, 'm' .. variant)
  end
  local meta = packed and examine(key, variant, packed)
  local turn = 'free'
  if meta and meta[4] > newest and token ~= '' then
    turn = 'found'
  elseif token ~= '' then
    local holder = redis.call('GET', lock)
    if holder and is_hopeless(key, holder) then holder = nil end
    if holder and holder ~= 'pass' then return { 'wait', { { holder, 0, 0 } } } end
    if writable and not holder then
      redis.call('SET', lock, token .. '@' .. number, 'PX', LOCK_MS)
      turn = 'locked'
    end
  end
  -- An entry that is corrupt is sent as one that does not decode, so that it is counted.
  if not meta then return { turn, meta == nil and { { '', 0, 0 } } or {} } end
  local ends = meta[5]
  if left >= 0 and (ends == 0 or now + left < ends) then ends = now + left end
  return { turn, { { redis.call('HGET', name, 'b' .. variant) or '', meta[4], ends } } }
end

function operations.renew()
  local lock = prefix .. 'k' .. ARGV[5]
  return holds(lock, ARGV[6]) and redis.call('PEXPIRE', lock, LOCK_MS) or 0
end

function operations.unlock()
  local lock = prefix .. 'k' .. ARGV[5]
  return holds(lock, ARGV[6]) and redis.call('DEL', lock) or 0
end

-- Ends a load: 'keep' stores its result, 'discard' deletes the old one, and 'pass' does neither.
function operations.finish()
  local key, token, ending = ARGV[5], ARGV[6], ARGV[9]
  local lock = prefix .. 'k' .. key
  if holds(lock, token) then
    if ending == 'keep' then redis.call('DEL', lock) else redis.call('SET', lock, 'pass', 'PX', PASS_MS) end
  end
  if ending == 'pass' or overtaken(key, with_arguments({}, 14), ARGV[7], tonumber(ARGV[8])) then return 0 end
  if ending == 'keep' then store(key, 10) else drop_entry(key) end
  return 1
end

-- Applies an event, stores the value that may follow it, and publishes both.
function operations.write()
  local deadline, channel, event, push = tonumber(ARGV[5]), ARGV[6], ARGV[7], ARGV[8] == '1'
  -- The caller has given up, and may since have written something newer.
  if now > deadline then return 0 end
  -- A full Redis refuses a script only at its first write, and only if that could take memory.
  -- Starting with one that cannot lets a removal through.
  if not ARGV[9] then redis.call('DEL', prefix) end
  number = redis.call('HINCRBY', state, 'number', 1)
  redis.call('RPUSH', log, event)
  redis.call('LTRIM', log, -LOG_LENGTH, -1)
  redis.call('PEXPIRE', log, LOG_MS)
  each_target(event, function(kind, bytes)
    remove(kind, bytes)
    if ARGV[9] then store(bytes, 9) end
  end)
  local head = struct.pack('>c1BI4c0I4c0I8I4', 'M', FORMAT, #state, state, #epoch, epoch, number, #event)
  local value = push and struct.pack('>I8I8', ARGV[11], ARGV[12]) .. ARGV[10] or ''
  redis.call('PUBLISH', channel, head .. event .. value)
  return widened and 2 or 1
end

local function tidy_entry(name)
  local key, stored = name:sub(#prefix + 2), redis.pcall('HKEYS', name)
  for _, field in ipairs(stored) do
    if starts(field, 'm') and examine(key, field:sub(2), redis.call('HGET', name, field)) == false then
      drop_variant(key, field:sub(2))
    end
  end
end

local function tidy_index(name)
  local cursor = '0'
  repeat
    local page = redis.call('ZSCAN', name, cursor, 'COUNT', BATCH)
    for i = 1, #page[2], 2 do
      local key, at = struct.unpack('>I4c0', page[2][i])
      local packed = redis.pcall('HGET', prefix .. 'e' .. key, 'm' .. page[2][i]:sub(at))
      if type(packed) ~= 'string' or not examine(key, page[2][i]:sub(at), packed) then
        redis.call('ZREM', name, page[2][i])
      end
    end
    -- A large index is left to expire, rather than holding Redis up.
    cursor = redis.call('ZCARD', name) <= 4 * BATCH and page[1] or '0'
  until cursor == '0'
end

-- One step of deleting what rules hide. The cursor is kept here, so any node can take the next.
function operations.tidy()
  if not info.untidy then return 0 end
  redis.call('DEL', prefix)
  -- A cursor means nothing after a restart or a failover, so the caller says when to start again.
  if ARGV[5] == '1' then info.cursor = nil end
  local since = tonumber(info.cursor and info.tidying or number)
  local page = redis.call('SCAN', info.cursor or 0, 'MATCH', prefix .. '[et]*', 'COUNT', BATCH)
  for _, name in ipairs(page[2]) do
    if starts(name, prefix .. 'e') then tidy_entry(name) else pcall(tidy_index, name) end
  end
  if page[1] ~= '0' then return redis.call('HSET', state, 'cursor', page[1], 'tidying', since) end
  redis.call('HDEL', state, 'cursor', 'tidying')
  for start, made in pairs(rules) do
    if made <= since then redis.call('HDEL', state, 'p:' .. start) end
  end
  if tonumber(info.untidy) <= since then
    info.untidy = nil
    redis.call('HDEL', state, 'untidy')
  end
  return 0
end

local result = operations[operation]()
return { epoch, number, now, info.untidy and 1 or 0, result }
