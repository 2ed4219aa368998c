<?xml version="1.0" encoding="UTF-8"?>
<!-- Registration at a core, with digest authentication (-au, -ap) and the access token. It then stays for the
     time given with -d. Keys: mc (the service), domain, identity, client, token, expires. -->
<scenario name="register">
  <send retrans="500">
    <![CDATA[
      REGISTER sip:[domain] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <[identity]>;tag=[pid]-[call_number]
      To: <[identity]>
      Call-ID: [call_id]
      CSeq: 1 REGISTER
      Contact: <sip:ue@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.[mc]
      Expires: [expires]
      Content-Length: 0

    ]]>
  </send>
  <recv response="401" auth="true"/>
  <send retrans="500">
    <![CDATA[
      REGISTER sip:[domain] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <[identity]>;tag=[pid]-[call_number]
      To: <[identity]>
      Call-ID: [call_id]
      CSeq: 2 REGISTER
      Contact: <sip:ue@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.[mc]
      Expires: [expires]
      [authentication]
      Content-Type: application/vnd.3gpp.[mc]-info+xml
      Content-Length: [len]

      <[mc]info xmlns="urn:3gpp:ns:[mc]Info:1.0"><[mc]-Params>
      <[mc]-access-token type="Normal"><[mc]String>[token]</[mc]String></[mc]-access-token>
      <[mc]-client-id type="Normal"><[mc]String>[client]</[mc]String></[mc]-client-id>
      </[mc]-Params></[mc]info>
    ]]>
  </send>
  <recv response="200"/>
  <pause/>
</scenario>
