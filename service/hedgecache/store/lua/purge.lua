-- One bounded step of a purge. Returns {entries purged, cursor or false, change to wait for}.
-- The change is -1 when the workers are not known, so that only time can settle the purge.
local cursor, kind, start, rest, host, soft, bucket, layout, trust = unpack(ARGV)
if (call('HGET', STATE, 'layout') or layout) ~= layout then
  return redis.error_reply('ERR the namespace has another layout version')
end
even_when_full()
if not books_agree() then
  -- Some entries can no longer be found, so all must go: the next sync starts an epoch.
  call('HDEL', STATE, 'epoch', 'objects')
  return {0, false, -1}
end
if cursor == '' then
  local unlogged = unlogged_until()
  if call('HEXISTS', STATE, 'logged') == 0 then
    call('UNLINK', PURGED) -- of an earlier epoch
  end
  local number = call('HINCRBY', STATE, 'purges', 1)
  call('HSET', PURGES, '', 1, bucket, number)
  call('ZADD', PURGED, number, purge_name(kind, host, start))
  if call('ZCARD', PURGED) > 16384 then
    unlogged = math.max(unlogged, tonumber(call('ZPOPMIN', PURGED)[2]))
  end
  call('HSET', STATE, 'logged', number, 'unlogged', unlogged, 'last_' .. kind, number)
end

local set = kind == 'tag' and TAGS or INDEX
local purged, work = {}, 0
local function begins(text, head)
  return string.sub(text, 1, #head) == head
end
local function members_from(head, after, limit)
  local from = begins(after, head) and after ~= '' and '(' .. after or '[' .. head
  return call('ZRANGEBYLEX', set, from, '+', 'LIMIT', 0, limit)
end

-- Purges a page of the members that begin with `head`. Returns a cursor if more may follow.
local function take(head, after)
  local last = false
  for _, member in ipairs(members_from(head, after, kind == 'url' and 16 or 200)) do
    if not begins(member, head) then
      return false
    end
    local key = kind == 'tag' and string.sub(member, #start + 1) or member
    if host == '' or string.match(key, ' ([^ ]*)') == host then
      table.insert(purged, key)
      if soft == '' then
        work = work + drop(key)
      elseif redis.pcall('GETRANGE', ENTRY .. key, 8, 15) == string.rep('\0', 8) then
        call('SETRANGE', ENTRY .. key, 8, soft)
      end
    end
    last = member
    if work > WORK then
      break
    end
  end
  return last
end

-- Skips from each path segment that follows `start` to the next, and takes `rest` under each.
-- The log above has all of `start`, since a fetch under way may be its segment's first.
local function take_under_segments(after)
  while work + #purged <= WORK do
    local member = members_from(start, after, 1)[1]
    if not member or not begins(member, start) then
      return false
    end
    local segment = string.match(member, '^([^/ ]*)/', #start + 1)
    local last = segment and take(start .. segment .. rest, after)
    if last then
      return last
    end
    after = segment and start .. segment .. '0' or member -- '0' follows '/'
    work = work + 20
  end
  return after
end

local last
if rest == '' then
  last = take(start, cursor)
else
  last = take_under_segments(cursor)
end
announce(soft == '' and 'gone' or 'changed', purged)

-- Workers of the first release also need to hear of a purge of what they are fetching.
-- Most unsafe requests are for URLs that nobody stores or fetches. Nobody need hear of those.
local function held_somewhere()
  local unread = call('XRANGE', CHANGES, '-', '+', 'COUNT', 100)
  for _, change in ipairs(unread) do
    if string.find(change[2][2], start, 1, true) then
      return true -- just evicted, so it may linger in a hot tier
    end
  end
  return #unread == 100 or call('EXISTS', locks_of(start)) == 1 or epoch_is_young(tonumber(trust))
end
if kind == 'url' and #purged == 0 and cursor == '' and not held_somewhere() then
  return {0, last, 0}
end
if cursor == '' then
  announce(kind == 'tag' and 'tag' or 'prefix', {start})
end
return {#purged, last, tonumber(call('HGET', STATE, 'changes'))}
