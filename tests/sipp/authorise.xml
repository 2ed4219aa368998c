<?xml version="1.0" encoding="UTF-8"?>
<!-- Service authorisation by PUBLISH. Keys: mc (the service), domain, identity, client, token. -->
<scenario name="authorise">
  <send retrans="500">
    <![CDATA[
      PUBLISH sip:[mc]-pf@[domain] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <[identity]>;tag=[pid]-[call_number]
      To: <[identity]>
      Call-ID: [call_id]
      CSeq: 1 PUBLISH
      P-Asserted-Identity: <[identity]>
      P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.[mc]
      Event: poc-settings
      Expires: 4294967295
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/vnd.3gpp.[mc]-info+xml

      <[mc]info xmlns="urn:3gpp:ns:[mc]Info:1.0"><[mc]-Params>
      <[mc]-access-token type="Normal"><[mc]String>[token]</[mc]String></[mc]-access-token>
      <[mc]-client-id type="Normal"><[mc]String>[client]</[mc]String></[mc]-client-id>
      </[mc]-Params></[mc]info>
      --part
      Content-Type: application/poc-settings+xml

      <poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings"><entity id="[client]"/></poc-settings>
      --part--
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
</scenario>
