-- Replaces a site's account of its lifetimes, unless another worker has since it was read.
local accounts = PREFIX .. 'lifetimes'
if (call('HGET', accounts, ARGV[1]) or '') ~= ARGV[2] then
  return 0
end
call('HSET', accounts, ARGV[1], ARGV[3])
call('EXPIRE', accounts, 31536000)
return 1
